import { generateKeyPairSync, createHash } from 'node:crypto';
import { copyFile, readFile, stat, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { isSignedBy, parseTrustedKey } from '../../agent/builds/trust.js';
import { Policy } from '../../protocol/policy.js';
import { fixture, fixturePath } from '../kmod/samples.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { run } from './in-process.js';

describe('signing with no server', () => {
  async function workbench() {
    const folder = await scratchFolder();
    const at = (name: string) => join(folder, name);
    await copyFile(fixturePath('signed.ko.gz'), at('fix.ko.gz'));
    const sign = (key: string, ...more: string[]) =>
      run(['patch', 'sign', at('fix.ko.gz'), '--key', at(key), ...more]);
    return { at, sign };
  }

  test('a private key has mode 0600, and no key is overwritten', async () => {
    const { at } = await workbench();
    expect(await run(['patch', 'keygen', at('a')])).toMatchObject({ status: 0 });
    expect((await stat(at('a.key'))).mode & 0o777).toBe(0o600);
    const before = await readFile(at('a.key'));
    expect(await run(['patch', 'keygen', at('a')])).toMatchObject({ status: 2 });
    expect(await readFile(at('a.key'))).toEqual(before);

    await writeFile(at('b.pub'), 'kept');
    expect((await run(['patch', 'keygen', at('b')])).stderr).toContain('never overwritten');
    await expect(stat(at('b.key'))).rejects.toThrow('ENOENT');
  });

  test("the agent accepts each key's signature, for the decompressed module only", async () => {
    const { at, sign } = await workbench();
    await run(['patch', 'keygen', at('old')]);
    await run(['patch', 'keygen', at('new'), '--passphrase', 'sesame']);
    await sign('old.key');
    await sign('old.key');
    expect((await sign('new.key')).stderr).toContain('passphrase');
    await sign('new.key', '--passphrase', 'sesame');

    const { signatures } = JSON.parse(await readFile(at('fix.ko.gz.klpsig'), 'utf8'));
    expect(signatures).toHaveLength(2);
    const digestOf = (name: string) => createHash('sha256').update(fixture(name)).digest('hex');
    for (const name of ['old.pub', 'new.pub']) {
      const keys = [parseTrustedKey(await readFile(at(name), 'utf8'))];
      expect(isSignedBy(keys, digestOf('signed.ko'), signatures)).toBe(true);
      expect(isSignedBy(keys, digestOf('signed.ko.gz'), signatures)).toBe(false);
    }
  });

  test('a public key or another kind of key is refused', async () => {
    const { at, sign } = await workbench();
    await run(['patch', 'keygen', at('a')]);
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    await writeFile(at('ec.key'), privateKey.export({ type: 'pkcs8', format: 'pem' }));
    expect(await sign('a.pub')).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('not a private key'),
    });
    expect(await sign('ec.key')).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('must be Ed25519'),
    });
  });
});

test('patch inspect shows what a module holds', async () => {
  const { stdout } = await run(['patch', 'inspect', fixturePath('sample-s390x.ko')]);
  expect(stdout).toMatch(/Kernel +6\.1\.\S+ on s390x\n/);
  expect(stdout).toMatch(/disk +yes +submit reset,2\n/);
});

test('policy check prints a file that gives the same policy', async () => {
  const folder = await scratchFolder();
  const [typed, printed] = [join(folder, 'typed.yaml'), join(folder, 'printed.yaml')];
  await writeFile(
    typed,
    'spreadBy: {label: 007, maxInFlight: 10 %}\nwindows: [{days: Mon, from: 22:00, to: 3:00}]',
  );
  await writeFile(printed, (await run(['policy', 'check', typed])).stdout);
  expect(JSON.parse((await run(['policy', 'check', printed, '--json'])).stdout)).toEqual(
    Policy.parse({
      spreadBy: { label: '007', maxInFlight: '10%' },
      windows: [{ days: ['mon'], from: '22:00', to: '03:00' }],
    }),
  );
});

describe('a wrong connection', () => {
  test('no token, a broken token or a URL with no scheme is named, and the token is not repeated', async () => {
    const at = ['--url', 'http://127.0.0.1:0'];
    expect(await run(['fleet', ...at, '--token', ''])).toMatchObject({
      status: 5,
      stderr: expect.stringContaining('KLPFLEET_TOKEN'),
    });
    const broken = await run(['fleet', ...at, '--token', 'top\nsecret']);
    expect(broken.status).toBe(5);
    expect(broken.stderr).not.toContain('secret');
    expect(await run(['fleet', '--url', 'localhost:0', '--token', 't'])).toMatchObject({ status: 2 });
  });

  test('another kind of server, and one that hangs up', async () => {
    const server = createServer((request, response) =>
      request.url === '/v1/fleet' ? response.end('<html>') : request.socket.destroy(),
    );
    await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => void server.close());
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
    const at = ['--url', `${url}/#token=secret`, '--token', 't'];
    expect(await run(['fleet', ...at])).toMatchObject({
      status: 1,
      stderr: `error: ${url} does not answer as klpfleet does.\n`,
    });
    expect(await run(['node', 'list', ...at])).toMatchObject({
      status: 7,
      stderr: expect.stringContaining(`Cannot reach ${url}: `),
    });
  });
});
