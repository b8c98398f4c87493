import { createHash, generateKeyPairSync, type KeyObject, sign } from 'node:crypto';
import { readdir, readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { BuildCache } from '../../agent/builds/build-cache.js';
import { StateFolder } from '../../agent/state/state-folder.js';
import { emptyState } from '../../agent/state/state.js';
import { keyIdOf, parseTrustedKey } from '../../agent/builds/trust.js';
import { DesiredPatch } from '../../protocol/desired.js';
import { signedStatement } from '../../protocol/patch.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { patch } from './rig.js';

const BYTES = Buffer.from('the bytes of a module');
const sha256Of = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');
const built = (bytes: Buffer, signatures: any[] = []) =>
  patch('fix', [], {
    build: { sha256: sha256Of(bytes), size: bytes.length, vermagic: '', moduleSigned: false, signatures },
  });

function serving(...chunks: Buffer[]) {
  return async () => ReadableStream.from(chunks);
}

describe('the build cache', () => {
  it('downloads once, and checks the SHA-256 again before every load', async () => {
    const cache = new BuildCache(await scratchFolder(), []);
    expect(await cache.fetch(built(BYTES), serving(BYTES.subarray(0, 5), BYTES.subarray(5)))).toBe(true);
    expect(await cache.fetch(built(BYTES), serving())).toBe(false);
    const { path } = (await cache.verified(built(BYTES))) as { path: string };
    expect(await readFile(path)).toEqual(BYTES);
    await writeFile(path, 'something else');
    await expect(cache.verified(built(BYTES))).rejects.toMatchObject({ code: 'checksum-mismatch' });
  });

  it('keeps nothing of a wrong, short or endless download', async () => {
    const folder = await scratchFolder();
    const cache = new BuildCache(folder, []);
    async function* endless() {
      for (;;) yield BYTES;
    }
    for (const download of [
      serving(Buffer.from(BYTES).reverse()),
      serving(BYTES.subarray(1)),
      async () => endless(),
    ]) {
      await expect(cache.fetch(built(BYTES), download)).rejects.toMatchObject({ code: 'checksum-mismatch' });
    }
    expect(await readdir(folder)).toEqual([]);
  });

  it('tells builds with one module name apart, and lets go of those no longer needed', async () => {
    const folder = await scratchFolder();
    const cache = new BuildCache(folder, []);
    const other = Buffer.from('other bytes');
    await cache.fetch(built(BYTES), serving(BYTES));
    expect(await cache.fetch(built(other), serving(other))).toBe(true);
    await cache.keepOnly([built(other)]);
    expect(await readdir(folder)).toEqual([`${sha256Of(other)}.ko`]);
  });

  it("with a trusted key, takes only that key's signature of those very bytes", async () => {
    const [ours, theirs, spare] = [1, 2, 3].map(() => generateKeyPairSync('ed25519'));
    const signature = (key: KeyObject, bytes: Buffer) => ({
      keyId: keyIdOf(ours!.publicKey),
      signature: sign(null, Buffer.from(signedStatement(sha256Of(bytes))), key).toString('base64'),
    });
    const cache = new BuildCache(await scratchFolder(), [spare!.publicKey, ours!.publicKey]);
    const forged = [
      signature(theirs!.privateKey, BYTES),
      signature(ours!.privateKey, Buffer.from('another build')),
    ];
    await cache.fetch(built(BYTES, [...forged, signature(ours!.privateKey, BYTES)]), serving(BYTES));
    for (const signatures of [[], forged]) {
      await expect(cache.fetch(built(BYTES, signatures), serving(BYTES))).rejects.toMatchObject({
        code: 'untrusted-build',
      });
      await expect(cache.verified(built(BYTES, signatures))).rejects.toMatchObject({
        code: 'untrusted-build',
      });
    }
  });

  it('never sees a name from the server that could leave a path or pass for a flag', () => {
    const good = built(BYTES);
    for (const bad of [
      { module: '../x' },
      { module: '-f' },
      { module: 'a;b' },
      { name: '..' },
      { build: { ...good.build, sha256: '../x' } },
    ]) {
      expect(DesiredPatch.safeParse({ ...good, ...bad }).success).toBe(false);
    }
  });
});

describe('a trusted key', () => {
  it.each([
    [generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }), 'private key'],
    [generateKeyPairSync('ed448').publicKey.export({ type: 'spki', format: 'pem' }), 'must be Ed25519'],
    ['ssh-ed25519 AAAA', 'not a public key'],
  ])('of the wrong kind is refused with the cause (%#)', (pem, cause) => {
    expect(() => parseTrustedKey(String(pem))).toThrow(cause);
  });
});

describe('the state folder', () => {
  it('stores the credential with mode 0600, whatever a crash left behind', async () => {
    const folder = new StateFolder(await scratchFolder());
    await writeFile(join(folder.path, 'state.json.new'), 'half', { mode: 0o666 });
    const state = { ...emptyState(), identity: { id: crypto.randomUUID(), credential: 'secret' } };
    await folder.write(JSON.stringify(state));
    expect((await stat(join(folder.path, 'state.json'))).mode & 0o777).toBe(0o600);
    expect(await folder.read()).toEqual(state);
  });

  it.each([
    ['{"version":1,', 'is damaged'],
    ['{"version":2}', 'newer agent'],
  ])('refuses %s, and leaves it as it is', async (json, cause) => {
    const folder = new StateFolder(await scratchFolder());
    await folder.write(json);
    await expect(folder.read()).rejects.toThrow(cause);
  });

  it('has a file that disables loads, and hands over each request to lift a quarantine once', async () => {
    const folder = new StateFolder(await scratchFolder());
    await writeFile(join(folder.path, 'disable'), '');
    expect(await folder.controls.loadsDisabled()).toBe(`${folder.path}/disable exists`);
    await folder.requestLift('fix');
    expect([await folder.controls.takeLifts(), await folder.controls.takeLifts()]).toEqual([['fix'], []]);
  });
});
