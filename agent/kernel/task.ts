import type { Code, Sleep, Step } from './code.js';
import type { Probe } from './probes.js';
import type { Range } from './random.js';

/** As /proc/PID/patch_state shows it: -1 outside a transition, 0 for the old code, 1 for the new. */
export type TaskPatchState = -1 | 0 | 1;

/** A round is one system call of a user task, or one pass through a kthread's main loop. */
export type Round = readonly Step[];

export interface Workload {
  /** Run once, before any other. */
  readonly first?: Round;
  /** Each round is drawn from these. With none, the task exits. */
  readonly rounds: readonly Round[];
  /** How long a user task computes between two system calls. */
  readonly userMs?: Range;
}

export interface Frame {
  /** The function that was called, and the implementation that the call reached. Null in the base frame. */
  readonly called: Code | null;
  readonly code: Code | null;
  readonly steps: readonly Step[];
  next: number;
  /** The kretprobes that saw it enter. */
  readonly returnProbes: readonly Probe[] | undefined;
}

export interface TaskDefinition {
  comm: string;
  kind: 'user' | 'kthread' | 'idle';
  workload: Workload;
  /** Whose patch state it inherits. Absent: a task that has already switched. */
  parent?: Task;
  /** Makes it a thread of that process. */
  leader?: Task;
  /** False where the unwinder cannot vouch for this task's stack. */
  reliableStack?: boolean;
}

export interface Task {
  /** 0 for an idle task. */
  readonly pid: number;
  readonly tgid: number;
  readonly comm: string;
  readonly kind: TaskDefinition['kind'];
  readonly workload: Workload;
  readonly reliableStack: boolean;
  readonly startedMs: number;
  /** On a process's first thread: its other threads. */
  threads: Set<Task> | undefined;

  patchState: TaskPatchState;
  /** TIF_PATCH_PENDING. Set exactly while a transition waits for this task. */
  pending: boolean;

  /** Outermost first. Empty in user space. */
  readonly stack: Frame[];
  state: Sleep | 'running' | 'stopped' | 'exited';
  /** The round to run next, if that is already decided: the first, or one that a signal broke off. */
  restart: Round | undefined;
  /** SIGSTOP has come, and SIGCONT has not. */
  stopRequested: boolean;
  /** The time up to which it has been run, and the time at which its present wait ends. */
  atMs: number;
  untilMs: number;
  /** When its holds end. */
  releaseMs: number;
  /** Time spent in user space. */
  userMs: number;
}

export function inUserSpace(task: Task): boolean {
  return task.kind === 'user' && task.stack.length === 0;
}

/** The implementations on its stack, innermost first. */
export function backtrace(task: Task): Code[] {
  return task.stack.flatMap(({ code }) => code ?? []).reverse();
}

/** A transition has two sides, so a task that it waits for belongs on the other one. */
export function switchIfPending(task: Task): void {
  if (!task.pending) return;
  task.pending = false;
  task.patchState = task.patchState === 1 ? 0 : 1;
}
