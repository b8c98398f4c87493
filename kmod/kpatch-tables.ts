import { LIMITS } from '../protocol/limits.js';
import type { PatchObject } from '../protocol/livepatch.js';
import { type Elf, type Section, sectionNamed } from './elf.js';
import type { PatchTables } from './klp-tables.js';
import { ensure, entriesOf, type Linkage, type Span } from './linkage.js';

const FUNC = { newAddress: 0, sympos: 32, name: 40, objectName: 48, bytes: 56 };
const CALLBACK = { callback: 0, objectName: 8, bytes: 16 };
const CALLBACK_KINDS = ['pre_patch', 'post_patch', 'pre_unpatch', 'post_unpatch'];
const MAX_ENTRIES = 20_000;

function entriesIn(section: Section, bytes: number): Span[] {
  const count = Math.floor(section.data.bytes.length / bytes);
  ensure(count <= MAX_ENTRIES);
  return entriesOf({ section, offset: 0 }, bytes, count);
}

/** Reads kpatch-build's output, from whose sections the module builds its `klp_patch` as it loads. */
export function readKpatchTables(elf: Elf, linkage: Linkage, funcs: Section): PatchTables {
  const objects = new Map<string, PatchObject>();
  function objectNamed(name: string): PatchObject {
    const object = objects.get(name) ?? { name, funcs: [] };
    objects.set(name, object);
    ensure(objects.size <= LIMITS.objects);
    return object;
  }

  ensure(funcs.data.bytes.length % FUNC.bytes === 0);
  for (const entry of entriesIn(funcs, FUNC.bytes)) {
    ensure(linkage.isFunctionPointer(entry, FUNC.newAddress));
    const sympos = linkage.plainAt(entry, FUNC.sympos).u64(0);
    const func = { name: linkage.textAt(entry, FUNC.name), ...(sympos !== 0 && { sympos }) };
    objectNamed(linkage.textAt(entry, FUNC.objectName)).funcs.push(func);
  }

  // Each of these sections ends in a word of padding, which is less than an entry.
  for (const kind of CALLBACK_KINDS) {
    const section = sectionNamed(elf, `.kpatch.callbacks.${kind}`);
    for (const entry of section ? entriesIn(section, CALLBACK.bytes) : []) {
      ensure(linkage.isFunctionPointer(entry, CALLBACK.callback));
      objectNamed(linkage.textAt(entry, CALLBACK.objectName)).callbacks = true;
    }
  }

  // `replace` is a constant in the module's code, and kpatch-build has no way to declare a state.
  return { objects: [...objects.values()], replace: null, states: [] };
}
