import { FunctionName, functionRef, type Catalogue } from '../../protocol/catalogue.js';
import type { ProbeKind } from '../../protocol/fleet-file.js';
import { wait, type Code } from '../kernel/code.js';
import { describedPatch } from '../kernel/described-patch.js';
import { listFolder, readFile, writeFile, type Folder } from '../kernel/file-tree.js';
import { KernelError } from '../kernel/kernel-error.js';
import { Kernel, type KernelOptions } from '../kernel/kernel.js';
import type { Probe } from '../kernel/probes.js';
import { rootFolder } from '../kernel/root-folder.js';
import { SymbolTable, VMLINUX } from '../kernel/symbol-table.js';
import { backtrace, type Task } from '../kernel/task.js';
import { RETRY_MS } from '../kernel/transition.js';
import { parkedIn } from '../kernel/workloads.js';
import {
  parseTranscript,
  RECORDED_LOG,
  recordedErrno,
  SETTLING_VERBS,
  type TranscriptStep,
} from './transcript.js';

const LIVEPATCH = '/sys/kernel/livepatch';
const SLEEP_FOR_GOOD = [wait('uninterruptible', Infinity)];

function found<Value>(value: Value | undefined, name: string): Value {
  if (value === undefined) throw new KernelError('ENOENT', 'not-found', name);
  return value;
}

/** Does to an in-process kernel what the recorder does to a real one. It holds none of the kernel's rules. */
export class Lab {
  readonly kernel: Kernel;
  readonly tasks = new Map<string, Task>();
  readonly probes = new Map<string, Probe>();
  private readonly root: Folder;
  /** The recorder's own task, which is in no patched function. */
  private readonly shell: Task;

  constructor(
    private readonly catalogue: Catalogue,
    options: Partial<KernelOptions> = {},
  ) {
    this.kernel = new Kernel(new SymbolTable(VMLINUX, catalogue.vmlinux), { ...options, debug: true });
    this.root = rootFolder(this.kernel);
    this.shell = this.kernel.scheduler.spawn({
      comm: 'lab',
      kind: 'user',
      workload: { rounds: [SLEEP_FOR_GOOD] },
    });
  }

  /** Plays the steps of a transcript, and gives the transcript that results. */
  play(transcript: string): string {
    const lines = parseTranscript(transcript).flatMap(({ text, step }) => [
      text,
      ...(step ? this.answer(step) : []),
    ]);
    return `${lines.join('\n')}\n`;
  }

  private answer(step: TranscriptStep): string[] {
    const { kernel } = this;
    const seen = kernel.log.lastSeq;
    let result: string;
    try {
      result = this.look(step) ?? 'ok';
    } catch (error) {
      if (!(error instanceof KernelError)) throw error;
      result = recordedErrno(error.errno);
    }
    if (SETTLING_VERBS.has(step.verb)) kernel.advance(kernel.nowMs + RETRY_MS);
    const logged = kernel.log.after(seen).filter(({ message }) => RECORDED_LOG.test(message));
    return [result, ...logged.map(({ message }) => `| ${message}`)];
  }

  /** Steps that give a value. The others are passed on. */
  private look(step: TranscriptStep): string | undefined {
    switch (step.verb) {
      case 'sysfs':
        return this.sysfs().join('\n') || 'empty';
      case 'lsmod':
        return this.lsmod().join('\n') || 'empty';
      case 'call':
        return this.call(...step.args);
      case 'where': {
        const [innermost] = backtrace(this.task(...step.args));
        return innermost ? this.label(innermost) : 'outside';
      }
      case 'patch_state':
        return this.read(`/proc/${this.task(...step.args).pid}/patch_state`);
      case 'hits':
        return String(this.probe(...step.args).hits);
      default:
        this.act(step);
        return undefined;
    }
  }

  private act({ verb, args }: TranscriptStep): void {
    const { kernel } = this;
    if (verb === 'insmod') this.insmod(...args);
    else if (verb === 'rmmod') kernel.unloadModule(...args);
    else if (verb === 'write') writeFile(this.root, `${LIVEPATCH}/${args[0]}`, args[1]);
    else if (verb === 'ftrace_enabled') writeFile(this.root, '/proc/sys/kernel/ftrace_enabled', ...args);
    else if (verb === 'wait') kernel.advance(kernel.nowMs + args[0] * 1000);
    else if (verb === 'release') kernel.scheduler.release(this.task(...args));
    else if (verb === 'probe') this.plant(...args);
    else if (verb === 'unprobe') {
      kernel.removeProbe(this.probe(...args));
      this.probes.delete(...args);
    } else if (verb === 'stopcont') {
      kernel.scheduler.signal(this.task(...args), 'SIGSTOP');
      kernel.scheduler.signal(this.task(...args), 'SIGCONT');
    } else if (verb === 'spawn') {
      const [comm, kind, sleep, target] = args;
      const workload = parkedIn(this.moduleFunction(target), sleep, SLEEP_FOR_GOOD);
      this.tasks.set(comm, kernel.scheduler.spawn({ comm, kind, workload, parent: this.shell }));
    }
  }

  private insmod(name: string): void {
    const { modules, patches } = this.catalogue;
    const functions = Object.hasOwn(modules, name) ? modules[name] : undefined;
    if (functions) return this.kernel.loadModule(new SymbolTable(name, functions));
    this.kernel.loadPatch(
      describedPatch(name, found(Object.hasOwn(patches, name) ? patches[name] : undefined, name)),
    );
  }

  private call(target: string, task?: string): string {
    const ref = this.function(target);
    // The recorder reaches vmlinux by reading a file in /proc itself, whichever task is named.
    const caller = task === undefined || ref.object === VMLINUX ? this.shell : this.task(task);
    return this.label(this.kernel.scheduler.callFrom(caller, ref));
  }

  private plant(name: string, kind: ProbeKind, target: string): void {
    const code = this.moduleFunction(target);
    // The recorder aims just past the ftrace site. Where there is none, it hits the middle of an instruction.
    if (kind === 'body' && code.site === 'none') throw new KernelError('EILSEQ', 'invalid', target);
    this.probes.set(name, this.kernel.plantProbe(kind, code));
  }

  private sysfs(): string[] {
    const folders = (path: string): string[] =>
      listFolder(this.root, `${LIVEPATCH}/${path}`)
        .flatMap(({ name, directory }) => (directory ? [name] : []))
        .sort();
    const show = (path: string, file: string): string =>
      `${file}=${this.read(`${LIVEPATCH}/${path}/${file}`)}`;
    return folders('').flatMap((patch) => [
      [patch, ...['enabled', 'transition', 'replace'].map((file) => show(patch, file))].join(' '),
      ...folders(patch)
        .map((object) => `${patch}/${object}`)
        .map((path) => `${path} ${show(path, 'patched')} ${folders(path).join(' ')}`),
    ]);
  }

  private lsmod(): string[] {
    const names = [...this.kernel.patchModules.keys()].sort();
    return names.map((name) => `${name} refcnt=${this.read(`/sys/module/${name}/refcnt`)}`);
  }

  private label({ object }: Code): string {
    return Object.hasOwn(this.catalogue.patches, object) ? object : 'original';
  }

  private read(path: string): string {
    return readFile(this.root, path).trim();
  }

  private function(target: string): Code {
    return found(
      FunctionName.safeParse(target).success ? this.kernel.find(functionRef(target)) : undefined,
      target,
    );
  }

  /** The recorder can park a task or plant a probe only in the modules that it built. */
  private moduleFunction(target: string): Code {
    const code = this.function(target);
    return found(code.object === VMLINUX ? undefined : code, target);
  }

  private task(name: string): Task {
    return found(this.tasks.get(name), name);
  }

  private probe(name: string): Probe {
    return found(this.probes.get(name), name);
  }
}
