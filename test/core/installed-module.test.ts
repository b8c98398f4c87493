import { copyFile, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readInstalledSymbols } from '../../kmod/installed-module.js';
import { scratchFolder } from '../support/scratch-folder.js';

async function modulesFolder() {
  const folder = await scratchFolder();
  await mkdir(join(folder, 'kernel'));
  await copyFile(
    join(import.meta.dirname, '../kmod/fixtures/signed.ko.xz'),
    join(folder, 'kernel/my-fix.ko.xz'),
  );
  await writeFile(join(folder, 'kernel/broken.ko'), 'not a module');
  await writeFile(
    join(folder, 'modules.dep'),
    'kernel/broken.ko: kernel/my-fix.ko.xz\nkernel/my-fix.ko.xz:\nkernel/gone.ko:\n',
  );
  return folder;
}

test("an installed module's symbols are those that it defines, not those that it imports", async () => {
  const symbols = await readInstalledSymbols(await modulesFolder(), 'my_fix');
  expect(symbols).toContain('init_module');
  expect(symbols).not.toContain('klp_enable_patch');
});

test.each(['broken', 'gone', 'unlisted'])('a module that is %s has no known symbols', async (module) => {
  expect(await readInstalledSymbols(await modulesFolder(), module)).toBeNull();
});
