import { call, hold, wait, type Sleep, type Step } from '../../agent/kernel/code.js';
import { listFolder, readFile, writeFile } from '../../agent/kernel/file-tree.js';
import { Kernel, type KernelOptions } from '../../agent/kernel/kernel.js';
import type { PatchDefinition } from '../../agent/kernel/patch.js';
import { rootFolder } from '../../agent/kernel/root-folder.js';
import { SymbolTable } from '../../agent/kernel/symbol-table.js';
import { backtrace, type Task, type TaskDefinition } from '../../agent/kernel/task.js';
import { parkedIn } from '../../agent/kernel/workloads.js';
import { functionRef } from '../../protocol/catalogue.js';

const VMLINUX = new SymbolTable('vmlinux', [
  { name: 'outer', body: [call('vmlinux:inner')] },
  { name: 'inner', body: [hold('uninterruptible')] },
  { name: 'leaf' },
  { name: 'other' },
  { name: 'twin' },
  { name: 'twin' },
  { name: 'quiet', notrace: true },
  { name: 'late', lateSite: true },
]);
export const DISK = new SymbolTable('disk', [{ name: 'submit' }, { name: 'helper' }, { name: 'helper' }]);
export const FOR_GOOD = [wait('uninterruptible', Infinity)];

/** A patch of the functions named, each as `NAME` or `OBJECT:NAME`. */
export function patchOf(
  module: string,
  functions: string[],
  more: Partial<PatchDefinition> = {},
): PatchDefinition {
  const refs = functions.map((name) => functionRef(name.includes(':') ? name : `vmlinux:${name}`));
  const objects = [...new Set(refs.map(({ object }) => object))].map((name) => ({
    name,
    funcs: refs.filter(({ object }) => object === name).map((ref) => ({ name: ref.name })),
  }));
  return { module, objects, ...more };
}

/** The errno with which the kernel refuses `action`, or `ok`. */
export function outcome(action: () => unknown): string {
  try {
    action();
    return 'ok';
  } catch (error: any) {
    if (!error.errno) throw error;
    return error.errno;
  }
}

export function smallKernel(options: Partial<KernelOptions> = {}) {
  const kernel = new Kernel(VMLINUX, options);
  const { scheduler } = kernel;
  const root = rootFolder(kernel);
  const ref = (name: string) => functionRef(name.includes(':') ? name : `vmlinux:${name}`);
  const run = (kind: Task['kind'], round: Step[], more: Partial<TaskDefinition> = {}) =>
    scheduler.spawn({ comm: kind, kind, workload: { rounds: [round] }, ...more });
  return {
    kernel,
    scheduler,
    ref,
    run,
    park: (name: string, kind: Task['kind'] = 'kthread', sleep: Sleep = 'uninterruptible') =>
      scheduler.spawn({ comm: 'parked', kind, workload: parkedIn(ref(name), sleep, FOR_GOOD) }),
    load: (...args: Parameters<typeof patchOf>) => kernel.loadPatch(patchOf(...args)),
    set: (file: string, value: number) => writeFile(root, `/sys/kernel/livepatch/${file}`, String(value)),
    read: (path: string) => readFile(root, path),
    list: (path: string) => listFolder(root, path).map(({ name }) => name),
    pass: (ms: number) => {
      kernel.advance(kernel.nowMs + ms);
      scheduler.catchUpAll();
    },
    /** Whose code a call reaches, from `task` or from a task that has switched. */
    reaches: (name: string, task = run('user', FOR_GOOD)) => scheduler.callFrom(task, ref(name)).object,
    stackOf: (task: Task) => backtrace(task).map(({ object, name }) => `${object}:${name}`),
    open: () => kernel.livepatch.transition !== null,
    why: (task: Task) => kernel.livepatch.transition?.blockers().find((one) => one.task === task)?.obstacle,
    logged: () => kernel.log.after(-1).map(({ message }) => message),
  };
}
