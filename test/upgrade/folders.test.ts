import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { BuildCache } from '../../agent/builds/build-cache.js';
import { StateFolder } from '../../agent/state/state-folder.js';
import { parseTrustedKey } from '../../agent/builds/trust.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { run, start } from './programs.js';
import { RELEASES, rootOf, TODAY } from './releases.js';

describe.each(RELEASES)('what $commit left on disk', (release) => {
  const released = rootOf(release);

  test("opens as today's embedded database, with its generated admin token", async () => {
    const cwd = await scratchFolder();
    async function serve(root: string) {
      const server = start(root, ['serve', '--port=0', '--data=data'], { cwd });
      onTestFinished(async () => void (await server.stop()));
      return { ...server, url: (await server.waitFor(/^klpfleet is listening on (\S+)\n/m))[1]! };
    }
    const old = await serve(released);
    const token = (await readFile(join(cwd, 'data/admin-token'), 'utf8')).trim();
    const cli = (url: string, ...args: string[]) =>
      run(released, args, { env: { KLPFLEET_URL: url, KLPFLEET_TOKEN: token } });
    await cli(old.url, 'patch', 'add', join(released, 'examples/patch.yaml'), '--name=kept');
    await old.stop();
    expect(await cli((await serve(TODAY)).url, 'patch', 'show', 'kept')).toContain('CVE-2022-0847');
  });

  // Only an agent on Linux keeps builds and checks signatures, so this one calls both versions' classes.
  test("gives today's agent its cached build, trusted on the released signature", async () => {
    const cwd = await scratchFolder();
    const bytes = await readFile(join(released, 'test/kmod/fixtures/sample-6.12.ko'));
    await writeFile(join(cwd, 'fix.ko'), bytes);
    for (const line of ['keygen release', 'keygen other', 'sign fix.ko --key release.key']) {
      await run(released, ['patch', ...line.split(' ')], { cwd });
    }
    const { sha256, signatures } = JSON.parse(await readFile(join(cwd, 'fix.ko.klpsig'), 'utf8'));
    const patch: any = { name: 'fix', module: 'fix', build: { sha256, size: bytes.length, signatures } };
    const old = {
      ...(await import(join(released, 'agent/state/build-cache.ts'))),
      ...(await import(join(released, 'agent/state/state-folder.ts'))),
    };
    await new old.BuildCache(new old.StateFolder(cwd).builds, []).fetch(patch, async () =>
      Readable.from([bytes]),
    );

    const trusting = async (file: string) =>
      new BuildCache(new StateFolder(cwd).builds, [parseTrustedKey(await readFile(join(cwd, file), 'utf8'))]);
    const image: any = await (await trusting('release.pub')).verified(patch);
    expect(bytes.equals(await readFile(image.path))).toBe(true);
    await expect((await trusting('other.pub')).verified(patch)).rejects.toThrow('not signed by a key');
  });
});
