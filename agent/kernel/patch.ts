import type { PatchFunc, PatchState } from '../../protocol/livepatch.js';
import type { Code, Step } from './code.js';
import type { KernelLog } from './log.js';
import type { ShadowVariables } from './shadow.js';
import { SymbolTable } from './symbol-table.js';
import type { SystemState } from './system-state.js';

export interface CallbackContext {
  readonly log: KernelLog;
  readonly shadow: ShadowVariables;
  state(id: number): SystemState | undefined;
  previousState(id: number): SystemState | undefined;
}

export interface Callbacks {
  /** Refuses by giving an errno name. */
  prePatch?(context: CallbackContext): string | undefined;
  postPatch?(context: CallbackContext): void;
  preUnpatch?(context: CallbackContext): void;
  postUnpatch?(context: CallbackContext): void;
}

export interface ObjectDefinition {
  name: string;
  /** Without a `body`, the new code makes the same calls as the original. */
  funcs: readonly (PatchFunc & { body?: readonly Step[] })[];
  relocations?: readonly PatchFunc[] | undefined;
  callbacks?: Callbacks | undefined;
}

/** What a livepatch module holds. */
export interface PatchDefinition {
  module: string;
  replace?: boolean;
  signed?: boolean;
  states?: readonly PatchState[];
  objects: readonly ObjectDefinition[];
}

export interface Func {
  readonly object: PatchedObject;
  readonly name: string;
  readonly sympos: number;
  /** Null in a nop, which sends calls back to the original. */
  code: Code | null;
  /** Known while its object is present. */
  original: Code | null;
}

export interface PatchedObject {
  readonly patch: Patch;
  readonly name: string;
  readonly relocations: readonly PatchFunc[];
  readonly links: Map<string, Code>;
  readonly callbacks: Callbacks | undefined;
  /** It exists only to hold nops. */
  readonly dynamic: boolean;
  funcs: Func[];
  present: boolean;
  patched: boolean;
  /** Its pre-patch callback has succeeded, so its post-unpatch callback is owed. */
  prepared: boolean;
}

/** The name of a function's folder in sysfs, where positions 0 and 1 are the same. */
export function folderName({ name, sympos }: Func): string {
  return `${name},${Math.max(sympos, 1)}`;
}

/** One load of a livepatch module. */
export class Patch {
  readonly module: string;
  readonly replace: boolean;
  readonly states: readonly SystemState[];
  /** The module's own symbols: the new code. */
  readonly symbols: SymbolTable;
  objects: PatchedObject[] = [];
  enabled = false;
  inTransition = false;
  /** A task may still be in its code, so its module must never leave. */
  pinned = false;

  constructor(definition: PatchDefinition) {
    this.module = definition.module;
    this.replace = definition.replace ?? false;
    this.states = (definition.states ?? []).map(({ id, version }) => ({ id, version, data: null }));
    const newCode = definition.objects.flatMap((described) => {
      const object = this.addObject(described, false);
      return described.funcs.map(({ name, sympos = 0, body }) => {
        object.funcs.push({ object, name, sympos, code: null, original: null });
        return { name: `livepatch_${name}`, body, links: object.links };
      });
    });
    this.symbols = new SymbolTable(this.module, newCode);
    this.objects
      .flatMap(({ funcs }) => funcs)
      .forEach((func, index) => (func.code = this.symbols.functions[index] ?? null));
  }

  /** Covers every function that `older` patches and this one does not, to take it back to the original. */
  addNops(older: Patch): void {
    for (const { name, funcs } of older.objects) {
      const object =
        this.objects.find((own) => own.name === name) ?? this.addObject({ name, funcs: [] }, true);
      const covered = new Set(object.funcs.map(folderName));
      for (const func of funcs) {
        if (!covered.has(folderName(func)))
          object.funcs.push({ ...func, object, code: null, original: null });
      }
    }
  }

  private addObject(
    { name, relocations = [], callbacks }: ObjectDefinition,
    dynamic: boolean,
  ): PatchedObject {
    const object: PatchedObject = {
      patch: this,
      name,
      relocations,
      links: new Map(),
      callbacks,
      dynamic,
      funcs: [],
      present: false,
      patched: false,
      prepared: false,
    };
    this.objects.push(object);
    return object;
  }
}
