import { once } from 'node:events';
import { chmod, cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { beforeAll, describe, test } from 'vitest';
import { PACKAGE_ROOT } from '../../store/package-root.js';
import { descendantsOf, survivorsOf } from '../support/server-process.js';
import { shell } from './shell.js';

const ALL_PATCHED = '200 of 200 simulated nodes report example-2024.02.';
const NOT_IN_A_CLONE = /^(\.git|\.cache|\.klpfleet|node_modules|dist|store\/generated)$/;
const NOT_ROOT = process.getuid!() === 0 ? { uid: 65534, gid: 65534 } : {};

let scratch: string;
let repository: string;

/** A folder outside the checkout with an empty project in it. */
async function project(name: string, mode: number) {
  const cwd = join(scratch, name);
  await mkdir(cwd);
  await chmod(cwd, mode);
  await writeFile(join(cwd, 'package.json'), '{"private": true}');
  return cwd;
}

beforeAll(async () => {
  scratch = await mkdtemp(join(tmpdir(), 'klpfleet-package-'));
  await chmod(scratch, 0o755);
  // The work tree as it is now, committed or not.
  repository = join(scratch, 'repository');
  const filter = (path: string) => !NOT_IN_A_CLONE.test(relative(PACKAGE_ROOT, path));
  await cp(PACKAGE_ROOT, repository, { recursive: true, filter });
  const git = [
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    '-c',
    'commit.gpgsign=false',
  ];
  for (const args of [['init'], ['add', '.'], ['commit', '--no-verify', '-m', 'Snapshot']]) {
    await shell({ onTestFinished: () => {} }).run([...git, ...args], { cwd: repository });
  }
  return () => rm(scratch, { recursive: true, force: true, maxRetries: 10 });
});

test('the lock file names no registry', async ({ expect }) => {
  expect(await readFile(join(PACKAGE_ROOT, 'package-lock.json'), 'utf8')).not.toContain('"resolved"');
});

describe.concurrent('outside the checkout', () => {
  test('npm start is the only command that a fresh clone needs, and Ctrl-C leaves no process', async (context) => {
    const { expect } = context;
    const { run, start } = shell(context);
    const cwd = join(await project('private', 0o700), 'my clone');
    await run(['git', 'clone', repository, cwd]);
    const env = { KLPFLEET_PORT: '0', KLPFLEET_DATA: join(cwd, '.klpfleet') };
    const output = await run(['npm', 'start', '--', '--exit'], { cwd, env });
    expect(output).toContain(ALL_PATCHED);
    expect(output).toMatch(/for rsync in copy_page_to_iter_pipe/);
    expect(await run(['git', 'status', '--porcelain'], { cwd })).toBe('');

    // Again on the same data, after an edit that must be built.
    const source = join(cwd, 'cli/commands/demo.ts');
    await writeFile(source, (await readFile(source, 'utf8')).replace('is running', 'was edited'));
    const again = start(['npm', 'start'], { cwd, env });
    const [, url, token] = await again.prints(/was edited[^]*Dashboard +(\S+)\/#token=(\S+)\n[^]*wave [2-4]/);
    expect(again.seen.all).not.toContain('installing');
    expect(await (await fetch(url!)).text()).toContain('<script');
    const fleet = await fetch(`${url}/v1/fleet`, { headers: { authorization: `Bearer ${token}` } });
    expect(await fleet.json()).toMatchObject({ nodes: { total: 200, linux: 0 } });

    const family = descendantsOf(again.pid);
    expect(family.map(({ name }) => name)).toContain('postgres');
    await again.interrupt();
    await expect.poll(() => survivorsOf(family), { timeout: 30_000 }).toEqual([]);
  });

  test('the tarball holds only the product, and runs the demo as a plain user whose port is taken', async (context) => {
    const { expect } = context;
    const { run } = shell(context);
    const cwd = await project('tarball', 0o755);
    const packed = await run(['npm', 'pack', '--json', '--pack-destination', cwd], { cwd: PACKAGE_ROOT });
    const { filename, files } = Object.values<any>(JSON.parse(packed))[0];
    const paths: string[] = files.map(({ path }: any) => path);
    expect(paths).toEqual(
      expect.arrayContaining(['dist/klpfleet-agent.mjs', 'dist/dashboard/index.html', 'LICENSE']),
    );
    expect(paths.filter((path) => /\.ts$|^test\/|\.klpfleet|(^|\/)\.env/.test(path))).toEqual([]);
    await run(['npm', 'install', `./${filename}`], { cwd });

    const squatter = createServer().listen(0, '127.0.0.1');
    context.onTestFinished(() => void squatter.close());
    await once(squatter, 'listening');
    const port = `${(squatter.address() as AddressInfo).port}`;
    // The plain user may be unable to reach the Node that runs us.
    await cp(process.execPath, join(cwd, 'node'), { dereference: true });
    const demo = ['./node', 'node_modules/.bin/klpfleet', 'demo', '--exit', '--port', port];
    const output = await run(demo, { cwd, ...NOT_ROOT });
    expect(output).toContain(`not on port ${port}, which is in use`);
    expect(output).toContain(ALL_PATCHED);
  });

  test('an install from a git URL builds itself and runs the demo', async (context) => {
    const { run } = shell(context);
    const cwd = await project('git', 0o700);
    await run(['npm', 'install', `git+file://${repository}`], { cwd });
    const demo = ['node_modules/.bin/klpfleet', 'demo', '--exit', '--port', '0'];
    context.expect(await run(demo, { cwd })).toContain(ALL_PATCHED);
  });
});
