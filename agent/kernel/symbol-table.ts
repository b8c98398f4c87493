import type { KernelFunction } from '../../protocol/catalogue.js';
import type { PatchFunc } from '../../protocol/livepatch.js';
import type { Code, Step } from './code.js';
import { KernelError } from './kernel-error.js';
import type { KernelLog } from './log.js';

export const VMLINUX = 'vmlinux';

/** A function as ftrace's files name it, and as stacks do but for the offset. */
export function printedName({ object, name }: { object: string; name: string }): string {
  return object === VMLINUX ? name : `${name} [${object}]`;
}

export interface FunctionDefinition extends KernelFunction {
  body?: readonly Step[] | undefined;
  links?: ReadonlyMap<string, Code>;
}

/** The kallsyms of one object: vmlinux or a module. It never changes, so kernels share it. */
export class SymbolTable {
  readonly functions: Code[] = [];
  private readonly byName = new Map<string, Code[]>();

  constructor(
    readonly object: string,
    definitions: readonly FunctionDefinition[],
  ) {
    for (const { name, notrace, lateSite, body, links } of definitions) {
      const namesakes = this.byName.get(name) ?? [];
      const site = notrace ? 'none' : lateSite ? 'late' : 'entry';
      const code: Code = { object, name, position: namesakes.length + 1, site, body, links };
      namesakes.push(code);
      this.byName.set(name, namesakes);
      this.functions.push(code);
    }
  }

  named(name: string): readonly Code[] {
    return this.byName.get(name) ?? [];
  }

  /** Finds the symbol that a patch asks for. Without `sympos`, the name must be unique. */
  resolve({ name, sympos = 0 }: PatchFunc, log: KernelLog): Code {
    const namesakes = this.named(name);
    if (sympos === 0 && namesakes.length > 1) {
      // Linux has no name for vmlinux at this point, and prints the null pointer.
      const object = this.object === VMLINUX ? '(null)' : this.object;
      log.livepatch('error', `unresolvable ambiguity for symbol '${name}' in object '${object}'`);
      throw new KernelError('EINVAL', 'ambiguous-symbol', name);
    }
    const found = namesakes[Math.max(sympos, 1) - 1];
    if (found) return found;
    log.livepatch(
      'error',
      namesakes.length === 0
        ? `symbol '${name}' not found in symbol table`
        : `symbol position ${sympos} for symbol '${name}' in object '${this.object}' not found`,
    );
    throw new KernelError('EINVAL', 'missing-symbol', name);
  }
}
