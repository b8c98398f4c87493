import type { PatchObject, PatchState } from '../../protocol/livepatch.js';

const NAMED = 5;

/** What a patch changes, as far as that is known. */
export interface Contents {
  objects: readonly PatchObject[] | null;
  states: readonly PatchState[] | null;
}

/** Positions 0 and 1 name the same symbol wherever both resolve. */
export function functionsOf(objects: readonly PatchObject[]): string[] {
  return objects.flatMap(({ name: object, funcs }) =>
    funcs.map(({ name, sympos = 0 }) => `${object}:${name}${sympos > 1 ? `,${sympos}` : ''}`),
  );
}

function missing(from: readonly PatchObject[], of: readonly PatchObject[]): string[] {
  const present = new Set(functionsOf(from));
  return functionsOf(of).filter((name) => !present.has(name));
}

function some(names: string[]): string {
  return names.slice(0, NAMED).join(', ') + (names.length > NAMED ? ` and ${names.length - NAMED} more` : '');
}

/** What `older` changes and `newer` does not, in words. Null if nothing is known to be dropped. */
export function dropped(newer: Contents, older: Contents): string | null {
  const functions = newer.objects && older.objects ? missing(newer.objects, older.objects) : [];
  const states = (older.states ?? [])
    .filter((old) => newer.states?.every(({ id, version }) => id !== old.id || version < old.version))
    .map(({ id, version }) => `system state ${id} at version ${version}`);
  return functions.length + states.length > 0 ? some([...functions, ...states]) : null;
}

/** How the functions that a kernel shows differ from the declared ones, in words. */
export function disagreement(declared: readonly PatchObject[], shown: readonly PatchObject[]): string | null {
  const [absent, extra] = [missing(shown, declared), missing(declared, shown)];
  const parts = [
    ...(absent.length > 0 ? [`does not patch ${some(absent)}`] : []),
    ...(extra.length > 0 ? [`also patches ${some(extra)}`] : []),
  ];
  return parts.length > 0 ? `In the kernel it ${parts.join(', and ')}.` : null;
}
