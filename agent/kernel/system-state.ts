import type { PatchState } from '../../protocol/livepatch.js';
import type { Patch } from './patch.js';

/** A change that a patch's callbacks make to the running system. `data` is theirs to use. */
export interface SystemState extends PatchState {
  data: unknown;
}

export function stateOf(patch: Patch, id: number): SystemState | undefined {
  return patch.states.find((state) => state.id === id);
}

/** The state as the newest patch older than `patch` has it. */
export function previousState(loaded: readonly Patch[], patch: Patch, id: number): SystemState | undefined {
  const older = loaded.slice(0, Math.max(loaded.indexOf(patch), 0));
  return older.map((other) => stateOf(other, id)).findLast((state) => state !== undefined);
}

/** No patch may take a state back to an earlier version, and a cumulative one must carry them all. */
export function isCompatible(loaded: readonly Patch[], patch: Patch): boolean {
  return loaded
    .flatMap(({ states }) => states)
    .every(({ id, version }) => {
      const carried = stateOf(patch, id);
      return carried ? carried.version >= version : !patch.replace;
    });
}
