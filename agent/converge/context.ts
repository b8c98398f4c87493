import type { DesiredPatch, OrderTerms } from '../../protocol/desired.js';
import type { Forecast } from '../../protocol/forecast.js';
import type { LoadedPatch } from '../../protocol/report.js';
import type { Clock } from '../clock.js';
import type { Host, LogRecord, ModuleImage } from '../host/host.js';
import type { Randomness } from '../randomness.js';
import type { Ledger } from '../state/state-writer.js';
import type { AgentState, Job, Stack } from '../state/state.js';
import { JobFailure } from './failure.js';

export type Download = (sha256: string) => Promise<AsyncIterable<Uint8Array>>;

/** Turns a patch into something that this kind of kernel loads. A `JobFailure` says that it never will. */
export interface Images {
  /** Why this node would never load the patch, as far as that is known without its bytes. */
  refusal(patch: DesiredPatch): JobFailure | null;
  /** Resolves to true if it had to download, in which time the kernel and the order may have changed. */
  fetch(patch: DesiredPatch, download: Download): Promise<boolean>;
  /** Called just before every load. */
  verified(patch: DesiredPatch): Promise<ModuleImage>;
  /** Lets go of what it holds for other patches. */
  keepOnly(patches: readonly DesiredPatch[]): Promise<void>;
}

/** What the person on the node has asked for, which no order overrides. */
export interface LocalControls {
  /** Why nothing may be loaded, or null. */
  loadsDisabled(): Promise<string | null>;
  /** The patches whose quarantine is to be lifted. Each request is given once. */
  takeLifts(): Promise<string[]>;
}

/** Resolves to null if the node is healthy, and otherwise to what is wrong. */
export type HealthCheck = (signal: AbortSignal) => Promise<string | null>;

export type Forecaster = (
  patch: DesiredPatch,
  loaded: LoadedPatch[],
  replaceForeign: boolean,
) => Promise<Forecast>;

export type AgentLog = (level: 'info' | 'warn', message: string) => void;

export interface Pace {
  /** How often a node with nothing to do looks at its kernel. */
  idleLookMs: number;
  healthEveryMs: number;
  /** A crash within this long of a load is blamed on it. */
  crashWindowMs: number;
}

/** What every step of convergence works with. */
export interface Context {
  host: Host;
  clock: Clock;
  random: Randomness;
  ledger: Ledger;
  state: AgentState;
  images: Images;
  download: Download;
  controls: LocalControls;
  forecast: Forecaster;
  healthCheck: HealthCheck | null;
  log: AgentLog;
  /** The module whose load was given up on, and has still not returned. */
  hungLoad: string | null;
  /** Aborts when the agent stops. */
  signal: AbortSignal;
}

/** A job and what it is to bring about. */
export interface Work {
  job: Job;
  /** Null when a stack is put back. */
  order: number | null;
  patches: readonly DesiredPatch[];
  terms: OrderTerms;
}

export function failJob({ state, log }: Context, job: Job, failure: JobFailure): void {
  if (job.state === 'failed') return;
  Object.assign(job, { state: 'failed', detail: null, failure: failure.toFailure() });
  const sick = failure.code === 'kernel-warning' || failure.code === 'health-command';
  if (sick && job.before) state.fallback = job.before;
  log('warn', `${failure.code}: ${failure.message}`);
}

/** Our patches among `patches`, as they would be put back. */
export function stackOf({ host, state }: Context, patches: readonly LoadedPatch[]): Stack {
  const ours = patches.flatMap(({ name, module }) =>
    name === null ? [] : (state.boot.modules.find(({ patch }) => patch.module === module)?.patch ?? []),
  );
  const replaceForeign = state.desired?.order?.replaceForeign ?? false;
  return { release: host.release, arch: host.arch, patches: ours, replaceForeign };
}

/** The kernel's records since the last call. */
export async function readNewLog({ host, state: { boot } }: Context): Promise<LogRecord[]> {
  const records = await host.readLog(boot.logSeq);
  boot.logSeq = records.at(-1)?.seq ?? boot.logSeq;
  // Someone may have forced a transition by hand.
  if (records.some(({ message }) => message.startsWith('livepatch: forcing remaining tasks'))) {
    boot.needsReboot = true;
  }
  return records;
}

export const describedImages: Images = {
  refusal: () => null,
  fetch: () => Promise.resolve(false),
  verified: ({ name, module, replace, objects, states }) =>
    objects === null
      ? Promise.reject(
          new JobFailure('no-build', `${name} lists no objects for an in-process kernel to load.`),
        )
      : Promise.resolve({ kind: 'described', module, patch: name, replace, objects, states }),
  keepOnly: () => Promise.resolve(),
};
