import { expect, test } from 'vitest';
import { readElf, sectionNamed } from '../../kmod/elf.js';
import { readModuleFile } from '../../kmod/module-file.js';
import { fixture } from './samples.js';

test.each(['klp-build.ko', 'klp-build-early.ko'])('%s gives its functions and callbacks', async (name) => {
  const { facts } = await readModuleFile(fixture(name));
  expect(facts).toMatchObject({ replace: null, states: [] });
  expect(facts.objects).toEqual([
    { name: 'vmlinux', funcs: [{ name: 'cmdline_proc_show' }, { name: 'show', sympos: 2 }] },
    { name: 'disk', funcs: [{ name: 'submit' }], callbacks: true },
    { name: 'nic', funcs: [], callbacks: true },
  ]);
});

test.each([0n, 1n, 3n, 2n ** 60n])('a wrong count of %s leaves the functions unknown', async (count) => {
  const bytes = fixture('klp-build.ko');
  sectionNamed(readElf(bytes), '.init.klp_objects')!.data.bytes.writeBigUInt64LE(count, 56);
  expect((await readModuleFile(bytes)).facts.objects).toBeNull();
});
