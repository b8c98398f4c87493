import type { Blocker } from '../../protocol/blocker.js';
import { plainForecast, type Forecast } from '../../protocol/forecast.js';
import { LIMITS } from '../../protocol/limits.js';
import type { KernelError, RefusalCause } from '../kernel/kernel-error.js';
import type { Stuck } from './rehearsal.js';

const CAUSES: Partial<Record<RefusalCause, (subject: string) => string>> = {
  'missing-symbol': (name) => `missing symbol ${name}`,
  'ambiguous-symbol': (name) => `ambiguous symbol ${name}`,
  'untraceable-function': (name) => `untraceable function ${name}`,
  'tracing-conflict': (name) => `tracing conflict on ${name}`,
  'ftrace-disabled': () => 'ftrace is disabled',
  'incompatible-state': () => 'incompatible system state',
  'callback-failed': (object) => `pre-patch callback fails for ${object}`,
  'duplicate-entry': (entry) => `${entry} is listed twice`,
  'unsigned-module': () => 'unsigned module',
  'already-loaded': (module) => `the module name ${module} is taken`,
  'in-transition': (module) => `${module} is in transition`,
};

export function refusalInWords(refusal: KernelError): string {
  return CAUSES[refusal.rule]?.(refusal.subject) ?? refusal.message;
}

export function rejection(refusal: KernelError, logged: string | undefined): Forecast {
  const cause = refusalInWords(refusal);
  const line = logged === undefined ? '' : ` The kernel would log: ${logged}`;
  return plainForecast('reject', cause, `The load would fail with ${refusal.errno}: ${cause}.${line}`);
}

function blockerOf({ suspect, frame, function: name }: Stuck): Blocker {
  const { pid, tgid, comm, kthread, state, stack } = suspect;
  // A deep stack is cut so that the patched function stays in it.
  const first = Math.max(0, (frame ?? 0) + 1 - LIMITS.stackFrames);
  const shown = {
    frame: frame === null ? null : frame - first,
    stack: stack.slice(first, first + LIMITS.stackFrames),
  };
  // No transition is open, so that is what its patch_state reads.
  return { pid, tgid, comm, kthread, state, patchState: -1, function: name, ...shown };
}

/** `jbd2/vda1-8` and `jbd2/sda2-8` are the same trouble, so what follows a kthread's slash is left out. */
function placeOf({ suspect, function: name }: Stuck): string {
  const comm = suspect.kthread ? suspect.comm.split('/')[0] : suspect.comm;
  if (name !== null) return `${comm} in ${name}`;
  return `${comm} ${suspect.state === 'R' ? 'always running' : 'with no reliable stack'}`;
}

/** Names the threads. The cause is the place that holds most of them. */
export function blockedForecast(verdict: 'stall' | 'unknown', threads: readonly Stuck[]): Forecast {
  const counts = new Map<string, number>();
  for (const place of threads.map(placeOf)) counts.set(place, (counts.get(place) ?? 0) + 1);
  const [cause = ''] = [...counts.keys()].sort().sort((a, b) => (counts.get(b) ?? 0) - (counts.get(a) ?? 0));
  const who = threads.length === 1 ? cause : `${cause}, among ${threads.length} threads,`;
  const reason =
    verdict === 'stall'
      ? `${who} stayed through all samples, and no signal would move it.`
      : `${who} may block the patch: its stack does not show whether it is in the very code that is replaced.`;
  const ordered = threads.toSorted((a, b) => Number(placeOf(b) === cause) - Number(placeOf(a) === cause));
  return {
    ...plainForecast(verdict, cause, reason),
    blockers: ordered.slice(0, LIMITS.blockers).map(blockerOf),
    blockerCount: threads.length,
  };
}
