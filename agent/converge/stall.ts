import type { LoadedPatch, Transition } from '../../protocol/report.js';
import type { Clock } from '../runtime/clock.js';
import type { Host } from '../host/host.js';
import { type TransitionScan, scanTransition } from '../inspect/blockers.js';
import { directionOf, LIVEPATCH_DIR, readFlag } from '../inspect/livepatches.js';
import { unlessGone } from '../inspect/vanishing.js';

/** The kernel retries once a second, and a healthy transition has ended by its second retry. */
export const STALLED_AFTER_MS = 2500;
const FAKE_SIGNAL_MS = 15_000;
const SCAN_EVERY_MS = { least: 1000, most: 10_000 };
/** A transition ends at once, or at one of the kernel's retries: about a second apart, and up to a quarter late. */
const GLANCES_AT_MS = [100, 1020, 1300, 2020];
const GLANCE_EVERY_MS = 1000;
/** Scanning takes at most about one part in this many of the time. */
const SCAN_SHARE = 5;

export function clamp(ms: number, { least, most }: { least: number; most: number }): number {
  return Math.min(most, Math.max(least, ms));
}

/** Follows one transition in one direction, whoever began it. */
export class TransitionWatch {
  private readonly module: string;
  private readonly direction: Transition['direction'];
  private readonly openedAt: number;
  private scanDueAt: number;
  private signalDueAt: number;
  private latest: Transition | null = null;

  constructor(
    private readonly host: Host,
    private readonly clock: Clock,
    moving: LoadedPatch,
  ) {
    this.module = moving.module;
    this.direction = directionOf(moving);
    this.openedAt = clock.now();
    this.scanDueAt = this.openedAt + STALLED_AFTER_MS;
    this.signalDueAt = this.openedAt + FAKE_SIGNAL_MS;
  }

  follows(moving: LoadedPatch): boolean {
    return moving.module === this.module && directionOf(moving) === this.direction;
  }

  get stalled(): boolean {
    return this.clock.now() >= this.openedAt + STALLED_AFTER_MS;
  }

  get nextScanMs(): number {
    return this.scanDueAt - this.clock.now();
  }

  get nextGlanceMs(): number {
    const openMs = this.clock.now() - this.openedAt;
    return (GLANCES_AT_MS.find((atMs) => atMs > openMs + 1) ?? openMs + GLANCE_EVERY_MS) - openMs;
  }

  /** One read, where a look takes many. */
  async hasEnded(): Promise<boolean> {
    return !(await readFlag(this.host, `${this.module}/transition`));
  }

  async scan(moving: LoadedPatch, patches: readonly LoadedPatch[]): Promise<TransitionScan> {
    const { stalled } = this;
    const startedAt = this.clock.now();
    this.latest = { ...(await scanTransition(this.host, moving, patches)), stalled };
    const now = this.clock.now();
    const restMs = Math.max(clamp((now - this.openedAt) / 10, SCAN_EVERY_MS), (now - startedAt) * SCAN_SHARE);
    if (stalled) this.scanDueAt = now + restMs;
    return this.latest;
  }

  /** The transition as a report shows it, scanned anew only when that is due. */
  async describe(moving: LoadedPatch, patches: readonly LoadedPatch[]): Promise<Transition | null> {
    if (!this.latest || this.nextScanMs <= 0) await this.scan(moving, patches);
    return this.latest;
  }

  /** A kernel with a `signal` file leaves to its user the fake signal that later ones send unasked. */
  async sendFakeSignal(): Promise<void> {
    if (this.clock.now() < this.signalDueAt) return;
    this.signalDueAt = this.clock.now() + FAKE_SIGNAL_MS;
    const folder = `${LIVEPATCH_DIR}/${this.module}`;
    const entries = (await unlessGone(this.host.list(folder))) ?? [];
    if (!entries.some(({ name, directory }) => name === 'signal' && !directory)) return;
    await unlessGone(this.host.write(`${folder}/signal`, '1'));
  }
}
