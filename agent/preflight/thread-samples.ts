import type { Clock } from '../runtime/clock.js';
import type { Host } from '../host/host.js';
import { framesOf, numberedFolders, readThread, threadDir, type ThreadId } from '../inspect/blockers.js';
import { unlessGone } from '../inspect/vanishing.js';
import { Unknowable } from './unknowable.js';

export const SAMPLING = {
  intervalMs: 250,
  /** Samples of every thread. */
  fullSamples: 3,
  /** Further samples, of at most `followed` threads that are still inside. */
  followUps: 16,
  followed: 256,
  threads: 100_000,
  /** Distinct stacks that are kept whole. Of the others, only the frames that matter are. */
  stacks: 1024,
  deadlineMs: 60_000,
} as const;

/** Every Linux has kthreadd under this pid. Inside a PID namespace, it and most other threads are hidden. */
const KTHREADD: ThreadId = { pid: 2, tgid: 2 };

/** A thread that no sample has shown to be out of the way since it was first seen inside. */
export interface Suspect extends ThreadId {
  comm: string;
  kthread: boolean;
  /** The scheduler's letter when it was last seen asleep, or R if it never was. */
  state: string;
  userTicks: number;
  /** The frames that matter, without their offsets: those that it stayed in, or else the latest. */
  inside: readonly string[];
  stack: readonly string[];
}

export interface SamplingParts {
  host: Host;
  clock: Clock;
  signal: AbortSignal | undefined;
  /** Whether a frame, as `frameName` gives it, could be code that the patch replaces. */
  matters: (frame: string) => boolean;
  /** Without them, a thread can block wherever it sleeps. */
  reliableStacks: boolean;
}

/** `vfs_write+0x15/0x20 [module]` without its offset, or the build id that some kernels add. */
export function frameName(frame: string): string {
  return frame.replace(/\+\S*/, '').replace(/ [0-9a-f]{40}\]$/, ']');
}

class Sampler {
  readonly suspects = new Map<number, Suspect>();
  private readonly stacks = new Map<string, Pick<Suspect, 'stack' | 'inside'>>();
  private readonly deadlineMs: number;
  private stacksRead = 0;

  constructor(private readonly parts: SamplingParts) {
    this.deadlineMs = parts.clock.now() + SAMPLING.deadlineMs;
  }

  async sampleAll(): Promise<void> {
    const { host } = this.parts;
    const vanished = new Set(this.suspects.keys());
    let threads = 0;
    for (const tgid of await numberedFolders(host, '/proc')) {
      for (const pid of await numberedFolders(host, `/proc/${tgid}/task`)) {
        if (++threads > SAMPLING.threads) {
          throw new Unknowable('too many threads', `The node has more than ${SAMPLING.threads} threads.`);
        }
        vanished.delete(pid);
        await this.sample({ pid, tgid });
      }
    }
    vanished.forEach((pid) => this.suspects.delete(pid));
    if (threads > 0 && this.stacksRead === 0) {
      throw new Unknowable('stacks cannot be read', 'This kernel has no /proc/PID/stack.');
    }
  }

  async followUp(): Promise<void> {
    const followed = [...this.suspects.values()].sort((a, b) => Number(dozes(a)) - Number(dozes(b)));
    for (const suspect of followed.slice(0, SAMPLING.followed)) await this.sample(suspect);
  }

  private async sample({ pid, tgid }: ThreadId): Promise<void> {
    const { clock, signal } = this.parts;
    if (signal?.aborted) throw new Unknowable('interrupted', 'The forecast was interrupted.');
    if (clock.now() > this.deadlineMs) {
      throw new Unknowable('sampling took too long', `Sampling took over ${SAMPLING.deadlineMs / 1000} s.`);
    }
    const suspect = await this.look({ pid, tgid }, this.suspects.get(pid));
    if (suspect) this.suspects.set(pid, suspect);
    else this.suspects.delete(pid);
  }

  private async look(id: ThreadId, before: Suspect | undefined): Promise<Suspect | null> {
    const { host, matters, reliableStacks } = this.parts;
    const text = await unlessGone(host.read(`${threadDir(id)}/stack`));
    if (text === null) return null;
    this.stacksRead++;
    const known = this.stacks.get(text);
    const stack = known?.stack ?? framesOf(text);
    let inside = known?.inside ?? stack.map(frameName).filter(matters);
    const whole = known !== undefined || this.stacks.size < SAMPLING.stacks;
    if (whole && !known && (inside.length > 0 || !reliableStacks)) this.stacks.set(text, { stack, inside });
    if (stack.length > 0 && inside.length === 0 && reliableStacks) return null;

    const thread = await readThread(host, id);
    if (!thread || 'ZX'.includes(thread.state)) return null;
    // It has been in user space, and a transition would have switched it on the way.
    if (before && thread.userTicks !== before.userTicks) return null;
    if (thread.state === 'R' || stack.length === 0) {
      // A running thread's stack says nothing. A user task is taken to come back out; a kthread need not.
      return before ?? (thread.kthread ? { ...id, ...thread, state: 'R', inside: [], stack: [] } : null);
    }
    // A thread that has only moved on to other patched code is still in the way.
    const throughout = inside.filter((frame) => before?.inside.includes(frame));
    if (throughout.length > 0) inside = throughout;
    if (inside.length === 0 && reliableStacks) return null;

    const { comm, kthread, state, userTicks } = thread;
    return {
      pid: id.pid,
      tgid: id.tgid,
      comm,
      kthread,
      state,
      userTicks,
      inside,
      stack: whole ? stack : inside,
    };
  }
}

/** A node has many of these, and they are the least likely to block, so they are followed last. */
function dozes({ kthread, state }: Suspect): boolean {
  return !kthread && state === 'S';
}

/** The threads that stay inside frames that matter, from when they are first seen there to the last sample. */
export async function sampleThreads(parts: SamplingParts): Promise<Suspect[]> {
  const { host, clock, signal } = parts;
  if (host.kind === 'linux' && !(await readThread(host, KTHREADD))?.kthread) {
    throw new Unknowable(
      'threads are hidden',
      "The agent does not see the host's threads: it is in a PID namespace.",
    );
  }
  const sampler = new Sampler(parts);
  for (let sample = 0; sample < SAMPLING.fullSamples + SAMPLING.followUps; sample++) {
    const full = sample < SAMPLING.fullSamples;
    if (!full && sampler.suspects.size === 0) break;
    if (sample > 0) await clock.sleep(SAMPLING.intervalMs, signal);
    await (full ? sampler.sampleAll() : sampler.followUp());
  }
  return [...sampler.suspects.values()];
}
