import type { Ftrace } from './ftrace.js';
import { KernelError, onRefusal } from './kernel-error.js';
import type { KernelLog } from './log.js';
import type { CallbackContext, Patch, PatchedObject } from './patch.js';
import type { ShadowVariables } from './shadow.js';
import type { SymbolTable } from './symbol-table.js';
import { previousState, stateOf } from './system-state.js';

export interface PatcherParts {
  readonly log: KernelLog;
  readonly ftrace: Ftrace;
  readonly shadow: ShadowVariables;
}

/** What is done to one object of a patch, whether the patch or the object's module came first. */
export class ObjectPatcher {
  constructor(
    private readonly parts: PatcherParts,
    private readonly loaded: readonly Patch[],
  ) {}

  relocate(object: PatchedObject, symbols: SymbolTable): void {
    for (const symbol of object.relocations) {
      object.links.set(symbol.name, symbols.resolve(symbol, this.parts.log));
    }
  }

  bind(object: PatchedObject, symbols: SymbolTable): void {
    this.relocate(object, symbols);
    for (const func of object.funcs) func.original = symbols.resolve(func, this.parts.log);
    object.present = true;
  }

  unbind(object: PatchedObject): void {
    object.present = false;
    object.links.clear();
    for (const func of object.funcs) func.original = null;
  }

  /** All of its functions, or none. */
  patch(object: PatchedObject): void {
    onRefusal(
      () => object.funcs.forEach((func) => func.original && this.parts.ftrace.push(func.original, func)),
      () => this.unpatch(object),
    );
    object.patched = true;
  }

  unpatch(object: PatchedObject): void {
    for (const func of object.funcs) if (func.original) this.parts.ftrace.remove(func.original, func);
    object.patched = false;
  }

  discardNops(patch: Patch): void {
    for (const object of patch.objects) {
      for (const func of object.funcs) {
        if (!func.code && func.original) this.parts.ftrace.remove(func.original, func);
      }
      object.funcs = object.funcs.filter(({ code }) => code);
    }
    patch.objects = patch.objects.filter(({ dynamic }) => !dynamic);
  }

  prePatch(object: PatchedObject): void {
    const errno = object.callbacks?.prePatch?.(this.context(object));
    object.prepared = errno === undefined;
    if (errno === undefined) return;
    this.parts.log.livepatch('warning', `pre-patch callback failed for object '${object.name}'`);
    throw new KernelError(errno, 'callback-failed', object.name);
  }

  postPatch(object: PatchedObject): void {
    object.callbacks?.postPatch?.(this.context(object));
  }

  preUnpatch(object: PatchedObject): void {
    object.callbacks?.preUnpatch?.(this.context(object));
  }

  postUnpatch(object: PatchedObject): void {
    if (object.prepared) object.callbacks?.postUnpatch?.(this.context(object));
    object.prepared = false;
  }

  private context({ patch }: PatchedObject): CallbackContext {
    return {
      log: this.parts.log,
      shadow: this.parts.shadow,
      state: (id) => stateOf(patch, id),
      previousState: (id) => previousState(this.loaded, patch, id),
    };
  }
}
