import type { KernelLog } from './log.js';

/** Data that a patch attaches to an existing structure, under a numeric id. It outlives the patch. */
export class ShadowVariables {
  private readonly byId = new Map<number, Map<object, object>>();

  constructor(private readonly log: KernelLog) {}

  get(parent: object, id: number): object | null {
    return this.byId.get(id)?.get(parent) ?? null;
  }

  /** A second variable for one parent and id is a bug in the patch: the kernel warns, and gives null. */
  alloc(parent: object, id: number, construct: () => object | null): object | null {
    if (this.get(parent, id) === null) return this.getOrAlloc(parent, id, construct);
    this.log.warn('kernel/livepatch/shadow.c');
    return null;
  }

  /** `construct` runs only for a new variable, and fails by giving null. */
  getOrAlloc(parent: object, id: number, construct: () => object | null): object | null {
    const data = this.get(parent, id) ?? construct();
    if (data) this.byId.set(id, (this.byId.get(id) ?? new Map<object, object>()).set(parent, data));
    return data;
  }

  free(parent: object, id: number, destruct?: (parent: object, data: object) => void): void {
    const data = this.get(parent, id);
    if (!data) return;
    this.byId.get(id)?.delete(parent);
    destruct?.(parent, data);
  }

  freeAll(id: number, destruct?: (parent: object, data: object) => void): void {
    for (const parent of this.byId.get(id)?.keys() ?? []) this.free(parent, id, destruct);
    this.byId.delete(id);
  }
}
