import type { PatchState } from '../../protocol/livepatch.js';
import type { LoadedPatch } from '../../protocol/report.js';
import { hold, type Code } from '../kernel/code.js';
import { KernelError } from '../kernel/kernel-error.js';
import { Kernel } from '../kernel/kernel.js';
import type { PatchDefinition } from '../kernel/patch.js';
import { SymbolTable, VMLINUX } from '../kernel/symbol-table.js';
import type { KernelFacts } from './kernel-facts.js';
import { Unknowable } from './unknowable.js';

/** How to fill in what the kernel does not show. A forecast that depends on the choice is `unknown`. */
export type Outlook = 'best' | 'worst';

/** A livepatch in the node's kernel. sysfs does not show system states, so only those of our own are known. */
export interface EarlierPatch extends LoadedPatch {
  states: readonly PatchState[] | null;
}

/** An implementation that a frame may be, and the function that it implements. */
export interface Candidate {
  code: Code;
  function: string;
}

/** A copy of a node's kernel in the in-process core, as far as one patch can tell them apart. */
export class Twin {
  readonly kernel: Kernel;
  private readonly frames = new Map<string, Candidate[]>();

  constructor(
    private readonly facts: KernelFacts,
    earlier: readonly EarlierPatch[],
    private readonly outlook: Outlook,
  ) {
    const { enforceSignatures, symbols } = facts;
    this.kernel = new Kernel(this.symbolTable(VMLINUX, earlier), {
      enforceSignatures,
      reliableStacks: symbols.reliableStacks,
    });
    for (const module of facts.modules) this.kernel.loadModule(this.symbolTable(module, earlier));
    for (const patch of earlier) this.restore(patch);
    // A task that never leaves its CPU keeps a transition open, in either direction.
    const moving = earlier.find(({ transition }) => transition);
    const open = moving && this.kernel.patchModules.get(moving.module);
    if (open) {
      this.kernel.scheduler.spawn({
        comm: 'open',
        kind: 'kthread',
        workload: { rounds: [[hold('running')]] },
      });
      this.kernel.livepatch.setEnabled(open, false);
    }
    this.restoreProbes();
    if (!facts.ftraceEnabled && this.kernel.ftrace.ops.size === 0) this.kernel.ftrace.setEnabled(0);
  }

  /** Gives the refusal and the kernel's first error line, or null if the load is accepted. */
  attempt(load: (kernel: Kernel) => void): { refusal: KernelError; logged: string | undefined } | null {
    const seen = this.kernel.log.lastSeq;
    try {
      load(this.kernel);
      return null;
    } catch (refusal) {
      if (!(refusal instanceof KernelError)) throw refusal;
      const [first] = this.kernel.log.after(seen).filter(({ level }) => level <= 4);
      return { refusal, logged: first?.message };
    }
  }

  /** What the frame `NAME` or `NAME [MODULE]` may be. More than one candidate means that it is one of them. */
  candidates(frame: string): Candidate[] {
    const found = this.frames.get(frame) ?? this.inPatch(frame) ?? this.inKernel(frame);
    if (found.length > 0) this.frames.set(frame, found);
    return found;
  }

  private inKernel(frame: string): Candidate[] {
    return [...(this.facts.symbols.printedAs.get(frame) ?? [])].flatMap(({ object, name }) =>
      (this.kernel.objects.get(object)?.named(name) ?? []).map((code) => ({ code, function: name })),
    );
  }

  /** A patch's code has a name of its author's choice. If that ends in no function's name, it may be any. */
  private inPatch(frame: string): Candidate[] | undefined {
    const [, symbol = '', module = ''] = /^(\S+) \[(.+)\]$/.exec(frame) ?? [];
    const all = this.kernel.patchModules
      .get(module)
      ?.objects.flatMap(({ funcs }) => funcs)
      .flatMap(({ code, name }) => (code ? [{ code, function: name }] : []));
    const alike = all?.filter((one) => symbol === one.function || symbol.endsWith(`_${one.function}`)) ?? [];
    const longest = alike.reduce((most, one) => Math.max(most, one.function.length), 0);
    return alike.length > 0 ? alike.filter((one) => one.function.length === longest) : all;
  }

  private symbolTable(object: string, earlier: readonly EarlierPatch[]): SymbolTable {
    const patched = new Set(
      earlier
        .flatMap(({ objects }) => objects.filter(({ name }) => name === object))
        .flatMap(({ funcs }) => funcs.map(({ name, sympos }) => `${name},${Math.max(sympos, 1)}`)),
    );
    const functions = this.facts.symbols.wanted
      .filter((fact) => fact.object === object)
      .flatMap(({ name, addresses, traceable }) => {
        const sure = traceable >= addresses.length || (traceable > 0 && this.outlook === 'best');
        return addresses.map((_, index) => ({
          name,
          notrace: !sure && !patched.has(`${name},${index + 1}`),
        }));
      });
    return new SymbolTable(object, functions);
  }

  /** As a stacked patch: whatever it replaced has gone already, and what is still there must stay. */
  private restore({ module, objects, states }: EarlierPatch): void {
    const definition: PatchDefinition = { module, objects, states: states ?? [], signed: true };
    const failure = this.attempt((kernel) => kernel.loadPatch(definition));
    if (!failure) return;
    throw new Unknowable(
      'a loaded patch cannot be copied',
      `The twin refuses ${module}: ${failure.refusal.message}.`,
    );
  }

  private restoreProbes(): void {
    for (const { object, name, held } of this.facts.symbols.wanted) {
      const namesakes = this.kernel.objects.get(object)?.named(name) ?? [];
      const free = namesakes.filter((code) => !this.kernel.ftrace.ops.has(code));
      const probed = held - (namesakes.length - free.length);
      if (probed >= free.length || (probed > 0 && this.outlook === 'worst')) {
        for (const code of free) this.kernel.plantProbe('ipmodify', code);
      }
    }
  }
}
