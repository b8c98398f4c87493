import { functionRef, type FunctionRef } from '../../protocol/catalogue.js';
import type { Range } from './random.js';
import type { Task, Workload } from './task.js';

export type Sleep = 'interruptible' | 'uninterruptible';

/** What a function's body is made of. */
export type Step =
  /** `path` stands for arguments that send the callee another way: it runs in place of the body. */
  | { readonly op: 'call'; readonly to: FunctionRef; readonly path: readonly Step[] | undefined }
  /** Goes into an implementation past the handler, as a task did that called it before a later patch. */
  | { readonly op: 'resume'; readonly code: Code; readonly path: readonly Step[] }
  /** A call from a patch's code to a local symbol, through one of its relocations. */
  | { readonly op: 'call-relocated'; readonly name: string }
  | { readonly op: 'wait'; readonly state: Sleep | 'running'; readonly ms: Range }
  /** Waits until the task is released. */
  | { readonly op: 'hold'; readonly state: Sleep | 'running' }
  | { readonly op: 'patch-point' }
  | { readonly op: 'fork'; readonly workload: Workload }
  | { readonly op: 'effect'; readonly run: (task: Task) => void };

/** One implementation of a function: a kernel's own, or a patch's. It never changes, so kernels share it. */
export interface Code extends FunctionRef {
  /** Where ftrace can hook it. */
  readonly site: 'entry' | 'late' | 'none';
  /** Undefined in a patch's code that does what the original does. */
  readonly body: readonly Step[] | undefined;
  /** In a patch's code: its object's relocations, filled in while that object is present. */
  readonly links?: ReadonlyMap<string, Code>;
}

export function call(to: string | FunctionRef, path?: readonly Step[]): Step {
  return { op: 'call', to: typeof to === 'string' ? functionRef(to) : to, path };
}

export function wait(state: Sleep | 'running', leastMs: number, mostMs = leastMs): Step {
  return { op: 'wait', state, ms: [leastMs, mostMs] };
}

export function hold(state: Sleep | 'running'): Step {
  return { op: 'hold', state };
}

export const PATCH_POINT: Step = { op: 'patch-point' };
