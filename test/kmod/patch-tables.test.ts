import { expect, test } from 'vitest';
import { readElf, sectionNamed } from '../../kmod/elf.js';
import { Linkage } from '../../kmod/linkage.js';
import { readModuleFile } from '../../kmod/module-file.js';
import { edited, fixture } from './samples.js';

const UNKNOWN = { objects: null, replace: null, states: null };
const CMDLINE = [{ name: 'vmlinux', funcs: [{ name: 'cmdline_proc_show' }] }];

async function tablesOf(bytes: Buffer) {
  const { objects, replace, states } = (await readModuleFile(bytes)).facts;
  return { objects, replace, states };
}

/** Views of the three tables of stacked.ko, through which a test gives them another layout. */
async function stacked(bytes = fixture('stacked.ko')) {
  const linkage = (await Linkage.of(readElf(bytes)))!;
  const patch = [...linkage.variables()].find(
    (variable) => variable.size > 99 && linkage.variableAt(variable, 8) && linkage.isPointer(variable, 0),
  )!;
  const objects = linkage.variableAt(patch, 8)!;
  const [patchBytes, objectBytes, funcBytes] = [patch, objects, linkage.variableAt(objects, 8)!].map(
    ({ section, offset, size }) => section.data.bytes.subarray(offset, offset + size),
  );
  return { bytes, patch: patchBytes!, objects: objectBytes!, funcs: funcBytes! };
}

test('a plain module with no replace flag and no states', async () => {
  expect(await tablesOf(fixture('stacked.ko'))).toEqual({ objects: CMDLINE, replace: false, states: [] });
});

test("kpatch-build's output gives its functions and callbacks from .kpatch.funcs", async () => {
  expect(await tablesOf(fixture('kpatch.ko'))).toEqual({
    objects: [
      { name: 'driver', funcs: [{ name: 'driver_submit' }, { name: 'driver_flush' }], callbacks: true },
    ],
    replace: null,
    states: [],
  });
});

test('.kpatch.funcs gives a symbol position', async () => {
  const bytes = fixture('kpatch.ko');
  sectionNamed(readElf(bytes), '.kpatch.funcs')!.data.bytes.writeUInt8(3, 32);
  expect((await tablesOf(bytes)).objects![0]!.funcs[0]).toEqual({ name: 'driver_submit', sympos: 3 });
});

test.each<[string, () => Buffer]>([
  ['a table with spare entries', () => fixture('spare.ko')],
  ['a table that code changes at load', () => fixture('renamed.ko')],
  ['a module without its symbols', () => fixture('no-symbols.ko')],
  ['a module that enables no patch', () => edited('stacked.ko', 'klp_enable_patch\0', 'klp_enable_pitch\0')],
  ['a name that is no symbol', () => edited('stacked.ko', 'cmdline_proc_show', 'cmdline proc show')],
])('%s gives no functions, not wrong ones', async (_, bytes) => {
  expect(await tablesOf(bytes())).toEqual(UNKNOWN);
});

test.each([
  ['patch', 40],
  ['objects', 16],
  ['objects', 56],
  ['funcs', 24],
  ['funcs', 200],
] as const)('an unknown field in %s, at byte %i, gives no functions', async (table, at) => {
  const module = await stacked();
  module[table].writeUInt8(1, at);
  expect(await tablesOf(module.bytes)).toEqual(UNKNOWN);
});

test('.kpatch.funcs with its fields elsewhere gives no functions', async () => {
  const bytes = fixture('kpatch.ko');
  const relocations = sectionNamed(readElf(bytes), '.rela.kpatch.funcs')!.data.bytes;
  for (let at = 0; at < relocations.length; at += 24) {
    if (relocations[at]! % 56 >= 40) relocations[at]! -= 8;
  }
  expect(await tablesOf(bytes)).toEqual(UNKNOWN);
});

test('a replace flag that code sets at load is unknown, and the functions are still read', async () => {
  expect(await tablesOf(fixture('switch.ko'))).toEqual({ objects: CMDLINE, replace: null, states: [] });
});

test.each([
  ['5.03', true],
  ['4.18', true],
  ['4.14', null],
])('the flag in the place of states on Linux %s means replace: %s', async (release, replace) => {
  const module = await stacked(edited('stacked.ko', 'vermagic=6.12', `vermagic=${release}`));
  module.patch.writeUInt8(1, 16);
  expect(await tablesOf(module.bytes)).toEqual({ objects: CMDLINE, replace, states: [] });
});
