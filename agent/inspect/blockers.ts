import type { Blocker } from '../../protocol/blocker.js';
import { LIMITS } from '../../protocol/limits.js';
import type { LoadedPatch, Transition } from '../../protocol/report.js';
import type { Host } from '../host/host.js';
import { directionOf } from './livepatches.js';
import { unlessGone } from './vanishing.js';

/** More than a report holds, so that those inside a patched function can be put first. */
const DESCRIBED_THREADS = 256;
const PF_KTHREAD = 0x0020_0000;
const PF_IO_WORKER = 0x10;
const PF_USER_WORKER = 0x4000;

/** The flags of threads that never return to user space. On older kernels the workers' bits mean other things. */
function kernelOnlyFlags(release: string): number {
  const [major = 0, minor = 0] = release.split('.', 2).map((part) => parseInt(part, 10));
  const since = (first: number, second: number): boolean =>
    major > first || (major === first && minor >= second);
  // PF_USER_WORKER came with 6.4, and was backported to 6.1.
  return PF_KTHREAD | (since(5, 12) ? PF_IO_WORKER : 0) | (since(6, 1) ? PF_USER_WORKER : 0);
}

export interface ThreadId {
  pid: number;
  tgid: number;
}

export interface ThreadScan {
  tasks: number;
  /** The threads whose `patch_state` is not the target. */
  behind: ThreadId[];
}

export function threadDir({ pid, tgid }: ThreadId): string {
  return `/proc/${tgid}/task/${pid}`;
}

export async function numberedFolders(host: Host, path: string): Promise<number[]> {
  const entries = (await unlessGone(host.list(path))) ?? [];
  return entries.flatMap(({ name }) => (/^\d+$/.test(name) ? [Number(name)] : [])).sort((a, b) => a - b);
}

export async function scanThreads(host: Host, patch: LoadedPatch): Promise<ThreadScan> {
  const behindState = patch.enabled ? '0' : '1';
  const scan: ThreadScan = { tasks: 0, behind: [] };
  for (const tgid of await numberedFolders(host, '/proc')) {
    for (const pid of await numberedFolders(host, `/proc/${tgid}/task`)) {
      const state = await unlessGone(host.read(`${threadDir({ pid, tgid })}/patch_state`));
      if (state === null) continue;
      scan.tasks++;
      if (state.trim() === behindState) scan.behind.push({ pid, tgid });
    }
  }
  return scan;
}

export interface ThreadFacts extends Pick<Blocker, 'comm' | 'state' | 'kthread'> {
  /** Time spent in user space. */
  userTicks: number;
  /** Whether its process group is the one that its terminal's input goes to. */
  foreground: boolean;
}

/** Null if the thread has gone. */
export async function readThread(host: Host, thread: ThreadId): Promise<ThreadFacts | null> {
  const stat = await unlessGone(host.read(`${threadDir(thread)}/stat`));
  if (!stat) return null;
  // The name may hold anything, brackets too, so it ends at the last one.
  const nameEnd = stat.lastIndexOf(')');
  const after = stat.slice(nameEnd + 2).split(' ');
  // By its number in proc(5).
  const field = (number: number): string => after[number - 3] ?? '';
  return {
    comm: stat.slice(stat.indexOf('(') + 1, nameEnd),
    state: field(3),
    kthread: (Number(field(9)) & kernelOnlyFlags(host.release)) !== 0,
    userTicks: Number(field(14)),
    foreground: Number(field(8)) > 0 && field(8) === field(5),
  };
}

/** The frames in the text of /proc/PID/stack, innermost first and without their addresses. */
export function framesOf(stack: string): string[] {
  return stack.split('\n').flatMap((line) => line.replace(/^\[<\w+>\]\s*/, '') || []);
}

/** Gives the patched function, by its original name, that a frame belongs to. */
type FrameNamer = (frame: string) => string | null;

function frameNamer(moving: LoadedPatch, patches: readonly LoadedPatch[]): FrameNamer {
  const keys = ({ objects }: LoadedPatch): [string, string][] =>
    objects.flatMap(({ name: object, funcs }) =>
      funcs.map(({ name }): [string, string] => [`${object}:${name}`, name]),
    );
  // While a replace is open, sysfs also lists the functions that it drops.
  const affected = new Map(keys(moving));
  const redirectedBy = new Map(patches.map((patch) => [patch.module, keys(patch)]));

  return (frame) => {
    const [, symbol = '', module = 'vmlinux'] = /^([^+\s]+)\S*(?: \[([^\]\s]+))?/.exec(frame) ?? [];
    const funcs = redirectedBy.get(module);
    if (!funcs) return affected.get(`${module}:${symbol}`) ?? null;
    // A patch's code has a name of its author's choice, which as a rule holds the original's.
    const alike = funcs.filter(([, name]) => symbol.includes(name)).sort((a, b) => b[1].length - a[1].length);
    const original = alike[0] ?? (funcs.length === 1 ? funcs[0] : undefined);
    return original ? (affected.get(original[0]) ?? null) : symbol;
  };
}

async function describe(
  host: Host,
  id: ThreadId,
  patchState: number,
  nameOf: FrameNamer,
): Promise<Blocker | null> {
  const thread = await readThread(host, id);
  if (!thread) return null;
  const { userTicks, foreground, ...shown } = thread;
  // A stack may be unreadable, as under lockdown. The thread is still worth naming.
  const frames = framesOf(await host.read(`${threadDir(id)}/stack`).catch(() => ''));
  const names = frames.map(nameOf);
  const at = names.findIndex((name) => name !== null);
  // A deep stack is cut so that the patched function stays in it.
  const first = Math.max(0, at + 1 - LIMITS.stackFrames);
  const stack = frames.slice(first, first + LIMITS.stackFrames);
  return {
    ...id,
    ...shown,
    patchState,
    function: names[at] ?? null,
    frame: at < 0 ? null : at - first,
    stack,
  };
}

export type TransitionScan = Omit<Transition, 'stalled'>;

/** Counts the threads that have switched in `moving`'s transition, and describes those that have not. */
export async function scanTransition(
  host: Host,
  moving: LoadedPatch,
  patches: readonly LoadedPatch[],
): Promise<TransitionScan> {
  const { tasks, behind } = await scanThreads(host, moving);
  const nameOf = frameNamer(moving, patches);
  const blockers: Blocker[] = [];
  let blockerCount = behind.length;
  let named = 0;
  for (const id of behind.slice(0, DESCRIBED_THREADS)) {
    const blocker = await describe(host, id, moving.enabled ? 0 : 1, nameOf);
    if (blocker) blockers.push(blocker);
    else blockerCount--;
    if (blocker?.function && ++named === LIMITS.blockers) break;
  }
  blockers.sort((a, b) => Number(a.function === null) - Number(b.function === null));
  return {
    module: moving.module,
    direction: directionOf(moving),
    tasks,
    switched: tasks - blockerCount,
    blockerCount,
    blockers: blockers.slice(0, LIMITS.blockers),
  };
}

/** Holds no thread id, so that the same trouble reads the same on every node. */
export function blockersInWords({ blockers: [first], blockerCount }: TransitionScan): string {
  if (!first) return 'a task that /proc does not show, such as an idle task';
  const others = blockerCount > 1 ? ` and ${blockerCount - 1} more` : '';
  return `${first.comm}${first.function === null ? '' : ` in ${first.function}`}${others}`;
}
