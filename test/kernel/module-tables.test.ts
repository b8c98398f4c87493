import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { readModuleFile } from '../../kmod/module-file.js';
import { installedRelease } from './installed.js';
import { buildModules, CATALOGUE } from './modules.js';

describe.each(['6.1', '6.12'] as const)('modules built for Linux %s', (series) => {
  let release: string;
  let folder: string;
  beforeAll(async () => {
    release = installedRelease(series);
    folder = await buildModules(release);
  });

  test.each(Object.entries(CATALOGUE.patches))('%s gives the tables of its source', async (module, patch) => {
    const { facts } = await readModuleFile(await readFile(join(folder, `${module}.ko`)));
    expect(facts).toMatchObject({
      module,
      release,
      arch: 'x86_64',
      replace: patch.replace,
      states: patch.states,
    });
    // What a callback returns is in its code, not in a table.
    expect(facts.objects).toEqual(patch.objects.map(({ prePatchError, ...object }) => object));
  });

  test.each(Object.keys(CATALOGUE.modules))('%s is refused as no livepatch', async (module) => {
    const reading = readModuleFile(await readFile(join(folder, `${module}.ko`)));
    await expect(reading).rejects.toMatchObject({ code: 'not-a-livepatch' });
  });

  test("Debian's own signed modules are read as far as their name, and refused", async () => {
    const index = await readFile(`/lib/modules/${release}/modules.dep`, 'utf8');
    const paths = index.match(/^[^:]+\/(xfs|loop|nf_tables)\.ko[^:]*/gm) ?? [];
    expect(paths).toHaveLength(3);
    for (const path of paths) {
      const reading = readModuleFile(await readFile(`/lib/modules/${release}/${path}`));
      await expect(reading).rejects.toThrow(`"${/(\w+)\.ko/.exec(path)![1]}" is not a livepatch`);
    }
  });
});
