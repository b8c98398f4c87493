import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';

const ROOT = join(import.meta.dirname, '../..');
const recorded = (file) => readFile(join(ROOT, 'test/core/recordings/base', file), 'utf8');

async function folderWith(files: Record<string, string>) {
  const cwd = await mkdtemp(join(tmpdir(), 'klpfleet-recorder-'));
  onTestFinished(() => rm(cwd, { recursive: true }));
  for (const [name, text] of Object.entries(files)) await writeFile(join(cwd, name), text);
  return {
    read: (name) => readFile(join(cwd, name), 'utf8'),
    record: (...names) =>
      promisify(execFile)('npm', ['--prefix', ROOT, 'run', '--silent', 'record', '--', ...names], { cwd }),
  };
}

test.each(['stop-and-continue.txt', 'probe-first.txt'])(
  'recording the steps of %s again gives it byte for byte',
  async (name) => {
    const original = await recorded(name);
    const steps = original.replace(/^[^#$].*\n/gm, '');
    expect(steps).not.toBe(original);
    const folder = await folderWith({ 'modules.json': await recorded('modules.json'), [name]: steps });
    await folder.record(name);
    expect(await folder.read(name)).toBe(original);
  },
);

test.each([
  ['bad.txt, line 2: unknown step "modprobe"', '$ sysfs\n$ modprobe disk\n', {}],
  ['there is no step', '# Nothing yet.\n', {}],
  ['waits for more than', '$ wait 9999\n', {}],
  ['cannot call vfs_read', '$ call vmlinux:vfs_read\n', { vmlinux: [{ name: 'vfs_read' }] }],
  ['cannot stage lateSite', '$ sysfs\n', { modules: { disk: [{ name: 'submit', lateSite: true }] } }],
])('a refusal says "%s", and changes no file', async (message, bad, catalogue) => {
  const files = { 'modules.json': JSON.stringify(catalogue), 'good.txt': '$ lsmod\n', 'bad.txt': bad };
  const folder = await folderWith(files);
  await expect(folder.record('good.txt', 'bad.txt')).rejects.toMatchObject({
    code: 2,
    stderr: expect.stringContaining(message),
  });
  for (const [name, text] of Object.entries(files)) expect(await folder.read(name)).toBe(text);
});
