import { folder, lines, textFile, valueFile, type File, type Folder } from './file-tree.js';
import { KernelError } from './kernel-error.js';
import type { Kernel } from './kernel.js';
import { VMLINUX } from './symbol-table.js';
import { backtrace, type Task } from './task.js';

export const PF_KTHREAD = 0x0020_0000;
/** Linux has this symbol only where it can tell a reliable stack trace from an unreliable one. */
export const RELIABLE_UNWINDER = 'stack_trace_save_tsk_reliable';

const FUNCTION_BYTES = 0x100;
const OBJECT_BYTES = 0x20_0000;
const CLOCK_TICK_MS = 10;
const STAT_FIELDS = 52;
const STATE_LETTERS = { running: 'R', interruptible: 'S', uninterruptible: 'D', stopped: 'T', exited: 'X' };
/** What lies under every stack. These frames are no functions of the model, and cannot be patched. */
const SYSCALL_FRAMES = ['do_syscall_64+0x82/0x190', 'entry_SYSCALL_64_after_hwframe+0x76/0x7e'];
const KTHREAD_FRAMES = ['kthread+0xcf/0x100', 'ret_from_fork+0x31/0x50'];

function address(objectIndex: number, functionIndex = 0): string {
  const base = objectIndex === 0 ? 0x8100_0000 : 0xc000_0000 + objectIndex * OBJECT_BYTES;
  return `ffffffff${((base + functionIndex * FUNCTION_BYTES) >>> 0).toString(16).padStart(8, '0')}`;
}

function kallsyms({ objects, options }: Kernel): string {
  const rows = [...objects.values()].flatMap(({ object, functions }, index) =>
    functions.map(({ name }, at) => `${address(index, at)} t ${name}${index > 0 ? `\t[${object}]` : ''}`),
  );
  return lines(options.reliableStacks ? [`${address(0, -1)} T ${RELIABLE_UNWINDER}`, ...rows] : rows);
}

/** Newest first. */
function modules(kernel: Kernel): string {
  const rows = [...kernel.objects.values()].map(({ object, functions }, index) => {
    const taint = kernel.patchModules.has(object) ? ' (OK)' : '';
    const bytes = 4096 + functions.length * FUNCTION_BYTES;
    return index > 0
      ? `${object} ${bytes} ${kernel.references(object)} - Live 0x${address(index)}${taint}`
      : [];
  });
  return lines(rows.flat().reverse());
}

function stack(task: Task): string {
  if (task.state === 'running') return '';
  const frames = backtrace(task).map(
    ({ name, object }) =>
      `${name}+0x15/0x${FUNCTION_BYTES.toString(16)}${object === VMLINUX ? '' : ` [${object}]`}`,
  );
  const base = task.kind === 'user' ? SYSCALL_FRAMES : KTHREAD_FRAMES;
  return lines([...frames, ...base].map((frame) => `[<0>] ${frame}`));
}

function stat(task: Task, threads: number): string {
  const ticks = (ms: number): number => Math.floor(ms / CLOCK_TICK_MS);
  // By the field numbers of proc(5). The others are 0.
  const known: Record<number, string | number> = {
    1: task.pid,
    2: `(${task.comm})`,
    3: STATE_LETTERS[task.state],
    8: -1,
    9: task.kind === 'user' ? 0x0040_0100 : PF_KTHREAD | 0x8040,
    14: ticks(task.userMs),
    18: 20,
    20: threads,
    22: ticks(task.startedMs),
  };
  return Array.from({ length: STAT_FIELDS }, (_, index) => known[index + 1] ?? 0).join(' ');
}

function liveTask({ scheduler }: Kernel, name: string): Task | undefined {
  const task = /^[1-9]\d*$/.test(name) ? scheduler.tasks.get(Number(name)) : undefined;
  if (task) scheduler.catchUp(task);
  return task?.state === 'exited' ? undefined : task;
}

function taskFiles(kernel: Kernel, task: Task): Record<string, false | (() => File)> {
  return {
    comm: valueFile(() => task.comm),
    patch_state: kernel.options.livepatch && valueFile(() => task.patchState),
    stack: textFile(() => stack(task)),
    stat: valueFile(() => stat(task, 1 + (kernel.scheduler.tasks.get(task.tgid)?.threads?.size ?? 0))),
  };
}

function threadsFolder(kernel: Kernel, tgid: number): Folder {
  return {
    names: () =>
      [tgid, ...[...(kernel.scheduler.tasks.get(tgid)?.threads ?? [])].map(({ pid }) => pid)].map(String),
    entry: (name) => {
      const thread = liveTask(kernel, name);
      return thread?.tgid === tgid ? folder(taskFiles(kernel, thread)) : undefined;
    },
  };
}

function sysctls(kernel: Kernel): Folder {
  const setFtrace = (text: string): void => {
    const [, sign, digits] = /^\s*(-?)(0x[\da-f]{1,7}|0[0-7]{0,10}|[1-9]\d{0,8})\s*$/i.exec(text) ?? [];
    if (digits === undefined) throw new KernelError('EINVAL', 'invalid', text);
    const value = Number(digits.replace(/^0(?=\d)/, '0o'));
    kernel.scheduler.catchUpAll();
    kernel.ftrace.setEnabled(sign ? -value : value);
  };
  return folder({
    ftrace_enabled: valueFile(() => kernel.ftrace.enabled, setFtrace),
    osrelease: valueFile(() => kernel.options.release),
    tainted: valueFile(() => kernel.log.tainted),
    random: () => folder({ boot_id: valueFile(() => kernel.options.bootId) }),
  });
}

export function procfs(kernel: Kernel): Folder {
  const fixed = (): Folder =>
    folder({
      cmdline: valueFile(() => kernel.options.cmdline),
      kallsyms: textFile(() => kallsyms(kernel)),
      modules: textFile(() => modules(kernel)),
      sys: () => folder({ kernel: () => sysctls(kernel) }),
    });
  return {
    // As on Linux, a thread's own folder can be opened but is not listed.
    names: () => {
      kernel.scheduler.catchUpAll();
      const leaders = [...kernel.scheduler.tasks.values()].filter(({ pid, tgid }) => pid > 0 && pid === tgid);
      return [...fixed().names(), ...leaders.map(({ pid }) => String(pid))];
    },
    entry: (name) => {
      const task = liveTask(kernel, name);
      if (!task) return fixed().entry(name);
      return folder({ ...taskFiles(kernel, task), task: () => threadsFolder(kernel, task.tgid) });
    },
  };
}
