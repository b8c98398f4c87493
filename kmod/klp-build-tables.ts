import { LIMITS } from '../protocol/limits.js';
import type { PatchFunc, PatchObject } from '../protocol/livepatch.js';
import { type Elf, type Section, sectionNamed } from './elf.js';
import type { PatchTables } from './klp-tables.js';
import { ensure, entriesOf, type Linkage, type Span, WORD_BYTES } from './linkage.js';

const OBJECT = { name: 0, funcs: 8, callbacks: [16, 24, 32, 40], count: 56, bytes: 64 };
const FUNC = { oldName: 0, newFunc: 8, sympos: 16, bytes: 24 };
const MAX_FUNCS = 10_000;

/** klp-build has spelled its sections in two ways. */
export function klpBuildSection(elf: Elf, table: 'objects' | 'funcs'): Section | undefined {
  return sectionNamed(elf, `.init.klp_${table}`) ?? sectionNamed(elf, `__klp_${table}`);
}

function readFunc(linkage: Linkage, entry: Span): PatchFunc {
  ensure(linkage.isFunctionPointer(entry, FUNC.newFunc));
  const sympos = linkage.plainAt(entry, FUNC.sympos).u64(0);
  return { name: linkage.textAt(entry, FUNC.oldName), ...(sympos !== 0 && { sympos }) };
}

/** Reads klp-build's output, from whose sections the module builds its `klp_patch` as it loads. */
export function readKlpBuildTables(elf: Elf, linkage: Linkage, table: Section): PatchTables {
  const funcs = klpBuildSection(elf, 'funcs');
  const objectCount = table.data.bytes.length / OBJECT.bytes;
  const funcCount = (funcs?.data.bytes.length ?? 0) / FUNC.bytes;
  ensure(Number.isInteger(objectCount) && objectCount <= LIMITS.objects && funcCount <= MAX_FUNCS);

  let funcsRead = 0;
  function funcsOf(entry: Span): PatchFunc[] {
    const count = linkage.plainAt(entry, OBJECT.count).u64(0);
    if (count === 0) return [];
    const first = linkage.targetOf(entry, OBJECT.funcs);
    funcsRead += count;
    ensure(first && first.section === funcs && funcsRead <= funcCount);
    ensure(first.offset >= 0 && first.offset / FUNC.bytes + count <= funcCount);
    return entriesOf(first, FUNC.bytes, count).map((func) => readFunc(linkage, func));
  }

  const objects = entriesOf({ section: table, offset: 0 }, OBJECT.bytes, objectCount).map(
    (entry): PatchObject => {
      const isSet = (field: number): boolean => !linkage.isBlank(entry, field, field + WORD_BYTES);
      const callbacks = OBJECT.callbacks.filter(isSet);
      ensure(callbacks.every((field) => linkage.isFunctionPointer(entry, field)));
      return {
        name: isSet(OBJECT.name) ? linkage.textAt(entry, OBJECT.name) : 'vmlinux',
        funcs: funcsOf(entry),
        ...(callbacks.length > 0 && { callbacks: true }),
      };
    },
  );
  // A function that belongs to no object means that the layout is another one.
  ensure(funcsRead === funcCount);

  // `replace` is a constant in the module's code, and these tables have no place for a state.
  return { objects, replace: null, states: [] };
}
