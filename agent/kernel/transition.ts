import type { Code } from './code.js';
import type { Ftrace } from './ftrace.js';
import type { KernelLog } from './log.js';
import type { Func, Patch } from './patch.js';
import type { Scheduler } from './scheduler.js';
import { switchIfPending, type Task } from './task.js';

export const RETRY_MS = 1000;
export const RETRIES_PER_SIGNAL = 15;

export type Direction = 'patching' | 'unpatching';

/** Why a task has not switched. `frame` counts from the innermost. */
export type Obstacle =
  | { kind: 'running' }
  | { kind: 'unreliable-stack' }
  | { kind: 'in-function'; func: Func; frame: number }
  | { kind: 'awaits-retry' };

export interface TransitionParts {
  readonly log: KernelLog;
  readonly ftrace: Ftrace;
  readonly scheduler: Scheduler;
  readonly reliableStacks: boolean;
}

/** Moves every task to one side of one patch, each at a moment when that is safe for it. */
export class Transition {
  /** Failed tries since it started or was last reversed. */
  tries = 0;
  retryAtMs = Infinity;

  /** Puts every task on the side that it leaves. That must come first: the handler goes by it. */
  constructor(
    private readonly parts: TransitionParts,
    readonly patch: Patch,
    public direction: Direction,
  ) {
    parts.log.livepatch('debug', `'${patch.module}': initializing ${direction} transition`);
    for (const task of parts.scheduler.tasks.values()) task.patchState = this.target === 1 ? 0 : 1;
    patch.inTransition = true;
  }

  get target(): 0 | 1 {
    return this.direction === 'patching' ? 1 : 0;
  }

  start(): void {
    const { log, scheduler } = this.parts;
    log.livepatch('notice', `'${this.patch.module}': starting ${this.direction} transition`);
    this.patch.enabled = this.direction === 'patching';
    scheduler.switchedPatchState = this.target;
    for (const task of scheduler.tasks.values()) task.pending = task.patchState !== this.target;
    this.tries = 0;
  }

  /** The retry that is already due carries on in the new direction. */
  reverse(): void {
    const from = this.direction;
    this.direction = from === 'patching' ? 'unpatching' : 'patching';
    this.parts.log.livepatch(
      'debug',
      `'${this.patch.module}': reversing transition from ${from} to ${this.direction}`,
    );
    this.start();
  }

  force(): void {
    // Linux says "patched" in both directions.
    this.parts.log.livepatch('warning', 'forcing remaining tasks to the patched state');
    this.parts.scheduler.tasks.forEach(switchIfPending);
  }

  /** Switches every task that a stack check clears, and says whether none is left. */
  tryTasks(): boolean {
    const { log, scheduler } = this.parts;
    scheduler.catchUpAll();
    const outgoing = this.outgoingCode();
    const left: Task[] = [];
    for (const task of scheduler.tasks.values()) {
      if (task.pending && this.obstacle(task, outgoing).kind === 'awaits-retry') switchIfPending(task);
      if (task.pending) left.push(task);
    }
    if (left.length === 0) return true;
    if (this.tries === RETRIES_PER_SIGNAL) log.livepatch('notice', 'signaling remaining tasks');
    if (this.tries > 0 && this.tries % RETRIES_PER_SIGNAL === 0) left.forEach((task) => scheduler.wake(task));
    this.tries++;
    this.retryAtMs = scheduler.nowMs + RETRY_MS;
    return false;
  }

  end(): void {
    const { scheduler } = this.parts;
    this.patch.inTransition = false;
    scheduler.switchedPatchState = -1;
    for (const task of scheduler.tasks.values()) task.patchState = -1;
  }

  /** Every task that has not switched, and why. */
  blockers(): { task: Task; obstacle: Obstacle }[] {
    this.parts.scheduler.catchUpAll();
    const outgoing = this.outgoingCode();
    const blockers = [];
    for (const task of this.parts.scheduler.tasks.values()) {
      if (task.pending) blockers.push({ task, obstacle: this.obstacle(task, outgoing) });
    }
    return blockers;
  }

  /** The implementations that a task must be out of. Patching, that is only the one just beneath. */
  private outgoingCode(): Map<Code, Func> {
    const outgoing = new Map<Code, Func>();
    for (const func of this.patch.objects.flatMap(({ patched, funcs }) => (patched ? funcs : []))) {
      const { original, code } = func;
      if (!original) continue;
      outgoing.set(this.target === 1 ? this.parts.ftrace.beneath(original, func) : (code ?? original), func);
    }
    return outgoing;
  }

  private obstacle(task: Task, outgoing: ReadonlyMap<Code, Func>): Obstacle {
    if (task.state === 'running') return { kind: 'running' };
    if (!this.parts.reliableStacks || !task.reliableStack) return { kind: 'unreliable-stack' };
    for (let frame = 0; frame < task.stack.length; frame++) {
      const code = task.stack.at(-1 - frame)?.code;
      const func = code && outgoing.get(code);
      if (func) return { kind: 'in-function', func, frame };
    }
    return { kind: 'awaits-retry' };
  }
}
