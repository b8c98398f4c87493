import type { Context, Pace, Work } from './context.js';
import { answersForHealth, checkHealth, checkLog, orderWork } from './job.js';
import { clamp } from './stall.js';

const GLANCE_EVERY_MS = { least: 1000, most: 5000 };

/** The time after a load in which trouble on the node is held against the patch. */
export class Soak {
  /** The server's last word on whether a rollout is applying or soaking this node. */
  watched = false;
  private startedAt: number;
  private healthDueAt = 0;

  constructor(
    private readonly context: Context,
    private readonly pace: Pace,
  ) {
    this.startedAt = context.clock.now();
  }

  /** The converged order, while the kernel log and the health command can still fail it. */
  private get work(): Work | null {
    const work = orderWork(this.context);
    if (work?.job.state !== 'converged' || !answersForHealth(work)) return null;
    const fresh = this.context.state.marker !== null && work.job.attempts > 0 && !work.job.carriedOver;
    return this.watched || fresh ? work : null;
  }

  get nextGlanceMs(): number {
    if (!this.watched || !this.work) return Infinity;
    return clamp((this.context.clock.now() - this.startedAt) / 2, GLANCE_EVERY_MS);
  }

  restart(): void {
    this.startedAt = this.context.clock.now();
    this.healthDueAt = this.startedAt + this.pace.healthEveryMs;
  }

  hurry(): void {
    this.healthDueAt = 0;
  }

  async check(): Promise<void> {
    const { context, work } = this;
    if (!work) return;
    await checkLog(context, work);
    if (!this.watched || context.clock.now() < this.healthDueAt) return;
    await checkHealth(context, work);
    this.healthDueAt = context.clock.now() + this.pace.healthEveryMs;
  }

  /** Drops the load's marker once a crash would no longer be its fault. Gives the time until that is due. */
  expireMarker(): number {
    const { state, clock } = this.context;
    const leftMs = state.marker ? state.marker.activeAt + this.pace.crashWindowMs - clock.now() : Infinity;
    if (leftMs > 0) return leftMs;
    if (!this.watched) state.marker = null;
    return Infinity;
  }
}
