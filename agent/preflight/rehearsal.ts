import { hold, type Code, type Sleep } from '../kernel/code.js';
import type { PatchDefinition } from '../kernel/patch.js';
import type { Task } from '../kernel/task.js';
import { RETRIES_PER_SIGNAL, RETRY_MS } from '../kernel/transition.js';
import { frameName, type Suspect } from './thread-samples.js';
import type { Twin } from './twin.js';

/** A suspect that the twin could not switch. `frame` is null where no function is to blame. */
export interface Stuck {
  suspect: Suspect;
  frame: number | null;
  function: string | null;
}

export interface Rehearsal {
  stuck: Stuck[];
  /** Stuck or not, depending on what could not be seen. */
  doubtful: Stuck[];
  needsSignal: boolean;
}

function sleepOf({ state }: Suspect): Sleep | 'running' {
  return state === 'R' ? 'running' : state === 'S' ? 'interruptible' : 'uninterruptible';
}

/**
 * Puts the suspects into the twin, loads the patch and runs past the fake signal. Threads that are alike
 * share one task for each frame, so the twin's size follows the patch and not the number of threads.
 */
export function rehearse(twin: Twin, patch: PatchDefinition, suspects: readonly Suspect[]): Rehearsal {
  const { kernel } = twin;
  const standIns = new Map<Code | null, Map<string, Task>>();
  const standIn = (suspect: Suspect, code: Code | null): Task => {
    const kind = suspect.kthread ? 'kthread' : 'user';
    const stay = [hold(sleepOf(suspect))];
    const key = `${kind} ${sleepOf(suspect)}`;
    const alike = standIns.get(code) ?? new Map<string, Task>();
    const workload = { rounds: [code ? [{ op: 'resume', code, path: stay } as const] : stay] };
    const task = alike.get(key) ?? kernel.scheduler.spawn({ comm: key, kind, workload });
    standIns.set(code, alike.set(key, task));
    return task;
  };
  for (const suspect of suspects) {
    standIn(suspect, null);
    for (const { code } of suspect.inside.flatMap((frame) => twin.candidates(frame))) standIn(suspect, code);
  }

  kernel.loadPatch(patch);
  kernel.advance((RETRIES_PER_SIGNAL - 1) * RETRY_MS);
  const needsSignal = kernel.livepatch.transition !== null;
  kernel.advance((RETRIES_PER_SIGNAL + 1) * RETRY_MS);

  const rehearsal: Rehearsal = { stuck: [], doubtful: [], needsSignal };
  for (const suspect of kernel.livepatch.transition ? suspects : []) {
    const frames = suspect.inside.map((frame) => {
      const all = twin.candidates(frame);
      const blocking = all.filter(({ code }) => standIn(suspect, code).pending);
      const names = new Set(blocking.map((candidate) => candidate.function));
      const [only] = names;
      return {
        certain: blocking.length === all.length,
        possible: blocking.length > 0,
        frame: suspect.stack.findIndex((shown) => frameName(shown) === frame),
        function: (names.size === 1 ? only : frame.split(' ')[0]) ?? null,
      };
    });
    const blamed = frames.find(({ certain }) => certain);
    const doubted = frames.find(({ possible }) => possible);
    if (standIn(suspect, null).pending) {
      rehearsal[suspect.state === 'R' ? 'doubtful' : 'stuck'].push({ suspect, frame: null, function: null });
    } else if (blamed) {
      rehearsal.stuck.push({ suspect, frame: blamed.frame, function: blamed.function });
    } else if (doubted) {
      rehearsal.doubtful.push({ suspect, frame: doubted.frame, function: doubted.function });
    }
  }
  return rehearsal;
}
