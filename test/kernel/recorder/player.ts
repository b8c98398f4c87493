// Runs inside the guest. It does to Linux what agent/replay/lab.ts does to the in-process kernel, and holds
// none of the kernel's rules: a result is what Linux answered, or ENOENT for a name that stands for nothing.
import { spawn, spawnSync } from 'node:child_process';
import { closeSync, constants, existsSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { constants as system } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { recordedErrno, SETTLING_VERBS, type TranscriptStep } from '../../../agent/replay/transcript.js';
import { type Job, PROC_FILES, SLOTS } from './job.js';
import type { KernelLog } from './kernel-log.js';

const LIVEPATCH = '/sys/kernel/livepatch';
/** In the order of lab.c's enum. */
const PROBE_KINDS = ['entry', 'body', 'ipmodify', 'return'];
/** The kernel rounds its retry of a transition to a whole second, so one can take nearly two to come. */
const RETRY_MS = 2100;
/** A disabled patch is freed by a work item, just after its transition. */
const FREE_MS = 150;
const POLL_MS = 20;
const SIGNAL_MS = 100;

// Node cannot make these system calls, and kmod's tools hide the errno. Every Debian has Perl. The numbers are x86-64's.
const FINIT_MODULE =
  'open(my $ko, "<", shift) or exit $!; my $args = ""; syscall(313, fileno $ko, $args, 0) and exit $!';
const DELETE_MODULE = `my $name = shift; syscall(176, $name, ${constants.O_NONBLOCK}) and exit $!`;

/** A step's result, as opposed to a failure of the recorder. */
class Refusal extends Error {
  constructor(readonly errno: number) {
    super(`errno ${errno}`);
  }
}

function errnoName(errno: number): string {
  const name = Object.entries(system.errno).find(([, number]) => number === errno)?.[0];
  if (!name) throw new Error(`The kernel answered with errno ${errno}, for which Node has no name.`);
  return recordedErrno(name);
}

function found<Value>(value: Value | undefined): Value {
  if (value === undefined) throw new Refusal(system.errno.ENOENT);
  return value;
}

function systemCall(script: string, argument: string): void {
  const { status, stderr, error } = spawnSync('perl', ['-e', script, '--', argument], { encoding: 'utf8' });
  if (status === null || stderr) throw new Error(`Perl failed: ${error?.message ?? stderr}`);
  if (status !== 0) throw new Refusal(status);
}

export function write(path: string, text: string): void {
  let file: number | undefined;
  try {
    file = openSync(path, constants.O_WRONLY);
    writeSync(file, text);
  } catch (error) {
    const { errno } = error as NodeJS.ErrnoException;
    throw errno === undefined ? error : new Refusal(-errno);
  } finally {
    if (file !== undefined) closeSync(file);
  }
}

export const insmod = (path: string) => systemCall(FINIT_MODULE, path);
const read = (path: string) => readFileSync(path, 'utf8').trim();
const isLoaded = (module: string) => existsSync(`/sys/module/${module}`);

function lab(...words: (string | number)[]): string {
  write('/proc/lab', words.join(' '));
  return read('/proc/lab');
}

function folders(path: string): string[] {
  return readdirSync(`${LIVEPATCH}/${path}`, { withFileTypes: true })
    .flatMap((entry) => (entry.isDirectory() ? [entry.name] : []))
    .sort();
}

function sysfs(): string[] {
  // Linux 6.1 has no `replace`.
  const show = (path: string, files: string[]) =>
    files
      .filter((file) => existsSync(`${LIVEPATCH}/${path}/${file}`))
      .map((file) => `${file}=${read(`${LIVEPATCH}/${path}/${file}`)}`)
      .join(' ');
  return folders('').flatMap((patch) => [
    `${patch} ${show(patch, ['enabled', 'transition', 'replace'])}`,
    ...folders(patch)
      .map((object) => `${patch}/${object}`)
      .map((path) => `${path} ${show(path, ['patched'])} ${folders(path).join(' ')}`),
  ]);
}

function inTransition(): boolean {
  try {
    return folders('').some((patch) => read(`${LIVEPATCH}/${patch}/transition`) === '1');
  } catch {
    // A patch went away while it was being read, so look again.
    return true;
  }
}

/**
 * Lets a retry of the transition pass, and the kernel free what it has finished with. The clock alone cannot say
 * that one has: on a busy host, the retry that ends a transition takes seconds.
 */
async function settle(log: KernelLog): Promise<void> {
  const deadline = performance.now() + RETRY_MS;
  const blockedBefore = log.timesBlocked();
  const retried = () => performance.now() >= deadline && log.timesBlocked() > blockedBefore;
  while (inTransition() && !retried()) await sleep(POLL_MS);
  await sleep(FREE_MS);
}

export class Player {
  private readonly tasks = new Map<string, { slot: number; pid: number }>();
  private readonly probes = new Map<string, number>();
  private readonly freeProbeSlots = Array.from({ length: SLOTS }, (_, slot) => slot);
  private spawned = 0;

  constructor(
    private readonly job: Job,
    private readonly log: KernelLog,
  ) {}

  async answer(step: TranscriptStep): Promise<string> {
    const result = await this.take(step).catch((error) => {
      if (error instanceof Refusal) return errnoName(error.errno);
      throw error;
    });
    if (SETTLING_VERBS.has(step.verb)) await settle(this.log);
    return result ?? 'ok';
  }

  private async take({ verb, args }: TranscriptStep) {
    const { folder, modules, patches } = this.job;
    const module = (name: string) => found([...modules, ...patches].find((known) => known === name));
    switch (verb) {
      case 'insmod':
        return insmod(`${folder}/${module(...args)}.ko`);
      case 'rmmod':
        return systemCall(DELETE_MODULE, module(...args));
      case 'write':
        return write(`${LIVEPATCH}/${args[0]}`, args[1]);
      case 'ftrace_enabled':
        return write('/proc/sys/kernel/ftrace_enabled', ...args);
      case 'sysfs':
        return sysfs().join('\n') || 'empty';
      case 'lsmod': {
        const loaded = patches.filter(isLoaded).sort();
        return (
          loaded.map((name) => `${name} refcnt=${read(`/sys/module/${name}/refcnt`)}`).join('\n') || 'empty'
        );
      }
      case 'call':
        return this.call(...args);
      case 'spawn':
        return this.spawn(...args);
      case 'where':
        return this.where(...args);
      case 'patch_state':
        return read(`/proc/${this.task(...args).pid}/patch_state`);
      case 'release':
        lab('release', this.task(...args).slot, 0);
        while ((await this.where(...args)) !== 'outside') await sleep(POLL_MS);
        return;
      case 'stopcont':
        for (const signal of ['SIGSTOP', 'SIGCONT']) {
          process.kill(this.task(...args).pid, signal);
          await sleep(SIGNAL_MS);
        }
        return;
      case 'probe':
        return this.plant(...args);
      case 'hits':
        return lab('hits', found(this.probes.get(...args)));
      case 'unprobe': {
        const slot = found(this.probes.get(...args));
        lab('unprobe', slot);
        this.probes.delete(...args);
        this.freeProbeSlots.push(slot);
        return;
      }
      case 'wait':
        return sleep(args[0] * 1000);
    }
  }

  private call(target: string, task?: string): string {
    if (target.startsWith('vmlinux:')) {
      const text = read(found(PROC_FILES.get(target.replace(/^vmlinux:|,1$/g, ''))));
      return /^patch:(.*)/.exec(text)?.[1] ?? 'original';
    }
    const index = this.indexOf(target);
    return task === undefined ? lab('call', index) : lab('ask', this.task(task).slot, index);
  }

  private async spawn(name: string, kind: string, sleeps: string, target: string): Promise<void> {
    const index = this.indexOf(target);
    const slot = this.spawned++;
    if (slot === SLOTS) throw new Error(`The recorder can start at most ${SLOTS} tasks.`);
    lab('new', slot, index, Number(sleeps === 'interruptible'));
    const script = `echo enter ${slot} >/proc/lab; echo idle ${slot} >/proc/lab`;
    const pid =
      kind === 'kthread'
        ? Number(lab('kthread', slot))
        : spawn('sh', ['-c', script], { stdio: 'ignore' }).pid;
    if (!pid) throw new Error(`The task ${name} did not start.`);
    this.tasks.set(name, { slot, pid });
    await this.where(name);
  }

  /** Waits for the task to be asleep, since one that is on its way is nowhere. */
  private async where(name: string): Promise<string> {
    for (;;) {
      const label = lab('where', this.task(name).slot);
      if (label) return label;
      await sleep(POLL_MS);
    }
  }

  private plant(name: string, kind: string, target: string): void {
    const [slot] = this.freeProbeSlots;
    if (slot === undefined) throw new Error(`The recorder can hold at most ${SLOTS} probes at once.`);
    lab('probe', slot, this.indexOf(target), PROBE_KINDS.indexOf(kind));
    this.freeProbeSlots.shift();
    this.probes.set(name, slot);
  }

  /** lab.ko keeps a function's address after its module has gone, so it must not be asked for one then. */
  private indexOf(target: string): number {
    const index = this.job.functions.indexOf(target.includes(',') ? target : `${target},1`);
    return found(index >= 0 && isLoaded(target.split(':')[0]!) ? index : undefined);
  }

  private task(name: string) {
    return found(this.tasks.get(name));
  }
}
