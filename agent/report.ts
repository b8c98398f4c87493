import { LIMITS } from '../protocol/limits.js';
import { type LoadedPatch, type OrderProgress, Report, type Transition } from '../protocol/report.js';
import type { Situation } from './converge/plan.js';
import type { Job } from './state/state.js';
import { AGENT_VERSION } from './version.js';

export type KernelReport = Omit<Report, 'forecasts'>;

/** What is left of a request's body for the report, beside a name and labels at their limits. */
const REPORT_BYTES = LIMITS.bodyBytes - 64 * 1024;
const SHORT_STACK_FRAMES = 4;

/** Keeps the order, and drops first what `matters` does not pick. */
function atMost<T>(items: T[], limit: number, matters: (item: T) => boolean): T[] {
  if (items.length <= limit) return items;
  const kept = new Set([...items.filter(matters), ...items.filter((item) => !matters(item))].slice(0, limit));
  return items.filter((item) => kept.has(item));
}

/** The server learns a patch's functions from reports, so it gets all of them or none. */
function withoutFuncs(patch: LoadedPatch): LoadedPatch {
  return { ...patch, objects: patch.objects.map((object) => ({ ...object, funcs: [] })) };
}

function bounded(patch: LoadedPatch): LoadedPatch {
  const objects = atMost(patch.objects, LIMITS.objects, ({ state }) => state === 'unpatched');
  const whole =
    objects === patch.objects && objects.every(({ funcs }) => funcs.length <= LIMITS.funcsPerObject);
  return whole ? patch : withoutFuncs({ ...patch, objects });
}

export function progressOf({ id, state, attempts, detail, failure }: Job): OrderProgress {
  return { id, state, attempts, detail, failure };
}

export function kernelReport(situation: Situation, transition: Transition | null): KernelReport {
  const { host, state, supported, patches, loadsDisabled } = situation;
  const { job, boot } = state;
  const shown = atMost(patches, LIMITS.patchesPerNode, (patch) => patch.name !== null || patch.transition);
  return {
    agentVersion: AGENT_VERSION,
    bootId: boot.id,
    release: host.release,
    arch: host.arch,
    livepatch: supported,
    loadsDisabled,
    needsReboot: boot.needsReboot,
    generation: state.desired?.generation ?? 0,
    order: job && progressOf(job),
    patches: shown.map(bounded),
    transition,
    quarantined: state.quarantined,
    action: boot.action,
  };
}

/** Each gives up something less useful than the next does. */
const SHRINKERS: readonly ((report: Report) => void)[] = [
  (report) => {
    report.patches = report.patches.map((patch) => (patch.name === null ? withoutFuncs(patch) : patch));
  },
  (report) => {
    report.patches = report.patches.map(withoutFuncs);
  },
  ({ transition, forecasts }) => {
    for (const blocker of [...forecasts, ...(transition ? [transition] : [])].flatMap(
      ({ blockers }) => blockers,
    )) {
      blocker.stack = blocker.stack.slice(0, SHORT_STACK_FRAMES);
      if (blocker.frame !== null && blocker.frame >= SHORT_STACK_FRAMES) blocker.frame = null;
    }
  },
  (report) => {
    for (const forecast of report.forecasts)
      Object.assign(forecast, { blockers: [], warnings: [], dormant: [] });
    for (const patch of report.patches)
      patch.objects = atMost(patch.objects, 1, ({ state }) => state === 'unpatched');
  },
];

/** A copy that the server will accept, whatever the kernel showed. `json` is `report` as text. */
export function fitReport(report: Report, json: string): Report {
  // Parsing cuts each text to its limit.
  const fitted = Report.parse(report);
  if (Buffer.byteLength(json) <= REPORT_BYTES) return fitted;
  for (const shrink of SHRINKERS) {
    if (Buffer.byteLength(JSON.stringify(fitted)) > REPORT_BYTES) shrink(fitted);
  }
  return fitted;
}
