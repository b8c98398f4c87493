import { LIMITS } from '../protocol/limits.js';
import type { PatchFunc, PatchObject, PatchState } from '../protocol/livepatch.js';
import type { ModuleFacts } from '../protocol/patch.js';
import { ensure, entriesOf, type Linkage, type Span, unlessUnknown, WORD_BYTES } from './linkage.js';

export type PatchTables = Pick<ModuleFacts, 'replace' | 'objects' | 'states'>;

// Each struct starts with the fields that a patch's author fills in, and these have not moved between
// kernels. The kernel's own fields follow: they are zero in the file, and their size varies with the
// version and the configuration. A size's range is narrow enough that an array with spare entries, which
// code might fill in later, fits no size.
const PATCH = { mod: 0, objs: 8, states: 16, replace: 24, rest: 32, maxBytes: 1024 };
const OBJECT = { name: 0, funcs: 8, callbacks: [16, 24, 32, 40], rest: 48, minBytes: 96, maxBytes: 240 };
const FUNC = { oldName: 0, newFunc: 8, sympos: 16, rest: 24, minBytes: 104, maxBytes: 224 };
const STATE = { id: 0, version: 8, minBytes: 24, maxBytes: 24 };
/** Bounds the work where many objects share one table. */
const MAX_FUNCS = 10_000;
const MAX_CANDIDATES = 64;

/** Splits an array that ends in one blank entry. Exactly one size of entry must fit it. */
function splitTable(
  linkage: Linkage,
  table: Span | undefined,
  { minBytes, maxBytes }: { minBytes: number; maxBytes: number },
  maxEntries: number,
  startsEntry: (entry: Span) => boolean,
): Span[] {
  ensure(table && table.size <= (maxEntries + 1) * maxBytes && !linkage.isUsedByCode(table));
  const fits: Span[][] = [];
  for (let size = minBytes; size <= maxBytes; size += WORD_BYTES) {
    if (table.size % size !== 0 || !linkage.isBlank(table, table.size - size)) continue;
    const entries = entriesOf(table, size, table.size / size - 1);
    if (entries.every(startsEntry)) fits.push(entries);
  }
  ensure(fits[0] && fits.length === 1);
  return fits[0];
}

function readFuncs(linkage: Linkage, table: Span | undefined): PatchFunc[] {
  const startsEntry = (entry: Span): boolean =>
    linkage.isFunctionPointer(entry, FUNC.newFunc) && linkage.isBlank(entry, FUNC.rest);
  return splitTable(linkage, table, FUNC, LIMITS.funcsPerObject, startsEntry).map((entry) => {
    const sympos = linkage.plainAt(entry, FUNC.sympos).u64(0);
    return { name: linkage.textAt(entry, FUNC.oldName), ...(sympos !== 0 && { sympos }) };
  });
}

function readObjects(linkage: Linkage, table: Span | undefined): PatchObject[] {
  const startsEntry = (entry: Span): boolean =>
    linkage.isPointer(entry, OBJECT.funcs) && linkage.isBlank(entry, OBJECT.rest);
  let funcsRead = 0;
  return splitTable(linkage, table, OBJECT, LIMITS.objects, startsEntry).map((entry) => {
    const isSet = (field: number): boolean => !linkage.isBlank(entry, field, field + WORD_BYTES);
    const callbacks = OBJECT.callbacks.filter(isSet);
    ensure(callbacks.every((field) => linkage.isFunctionPointer(entry, field)));
    const funcs = readFuncs(linkage, linkage.variableAt(entry, OBJECT.funcs));
    funcsRead += funcs.length;
    ensure(funcsRead <= MAX_FUNCS);
    return {
      name: isSet(OBJECT.name) ? linkage.textAt(entry, OBJECT.name) : 'vmlinux',
      funcs,
      ...(callbacks.length > 0 && { callbacks: true }),
    };
  });
}

function readStates(linkage: Linkage, patch: Span): PatchState[] {
  ensure(!linkage.isUsedByCode(patch, PATCH.states, PATCH.replace));
  if (!linkage.isPointer(patch, PATCH.states)) return [];
  const idOf = (entry: Span): number => linkage.plainAt(entry, STATE.id).u64(0);
  const table = linkage.variableAt(patch, PATCH.states);
  return splitTable(linkage, table, STATE, LIMITS.states, (entry) => idOf(entry) !== 0).map((entry) => ({
    id: idOf(entry),
    version: linkage.plainAt(entry, STATE.version).u32(0),
  }));
}

function readReplace(linkage: Linkage, patch: Span, release: string): boolean {
  ensure(!linkage.isUsedByCode(patch, PATCH.states, PATCH.rest));
  const isTrue = (field: number): boolean => {
    const [flag = 0, ...padding] = linkage.plainAt(patch, field).bytes;
    ensure(flag <= 1 && padding.every((byte) => byte === 0));
    return flag === 1;
  };
  if (linkage.isPointer(patch, PATCH.states) || !isTrue(PATCH.states)) return isTrue(PATCH.replace);
  // Before there were states, `replace` stood in their place; and before Linux 4.16, another flag did.
  const [major = 0, minor = 0] = release.split('.').map((part) => parseInt(part, 10));
  ensure(major > 4 || (major === 4 && minor >= 16));
  return true;
}

/** Reads a hand-written livepatch, whose `klp_patch` is the one variable that starts like one. */
export function readKlpTables(linkage: Linkage, release: string): PatchTables {
  const candidates = [...linkage.variables()].filter(
    (variable) =>
      linkage.targetOf(variable, PATCH.mod)?.section.name === '.gnu.linkonce.this_module' &&
      linkage.variableAt(variable, PATCH.objs) !== undefined &&
      variable.size <= PATCH.maxBytes,
  );
  ensure(candidates.length <= MAX_CANDIDATES);
  const [patch, another] = candidates.filter((variable) => linkage.isBlank(variable, PATCH.rest));
  ensure(patch && !another && !linkage.isUsedByCode(patch, PATCH.objs, PATCH.states));
  return {
    objects: readObjects(linkage, linkage.variableAt(patch, PATCH.objs)),
    replace: unlessUnknown(() => readReplace(linkage, patch, release)),
    states: unlessUnknown(() => readStates(linkage, patch)),
  };
}
