import type { Blocker } from '../protocol/blocker.js';

const TASK_STATES: Readonly<Record<string, string>> = {
  R: 'running',
  S: 'asleep',
  D: 'in uninterruptible sleep',
  I: 'idle',
  T: 'stopped',
};

/** For a line of a terminal: `kthread 41, state D`. */
export function shortTaskText({ kthread, pid, state }: Blocker): string {
  return `${kthread ? 'kthread' : 'thread'} ${pid}, state ${state}`;
}

/** For a page: `kernel thread 41 · in uninterruptible sleep · patch_state 0`. */
export function longTaskText({ kthread, pid, state, patchState }: Blocker): string {
  const task = `${kthread ? 'kernel thread' : 'user task'} ${pid}`;
  return `${task} · ${TASK_STATES[state] ?? `state ${state}`} · patch_state ${patchState}`;
}
