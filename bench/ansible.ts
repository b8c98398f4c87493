import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

const TIMEOUT_MS = 600_000;

/** Seconds for a no-op on this many local hosts in these waves, or null if Ansible is not installed. */
export async function ansibleSeconds(waves: number[]): Promise<number | null> {
  const hosts = waves.reduce((sum, size) => sum + size);
  const folder = await mkdtemp(join(tmpdir(), 'klpfleet-bench-'));
  const play = [
    { hosts: 'all', gather_facts: false, serial: waves, tasks: [{ 'ansible.builtin.ping': {} }] },
  ];
  try {
    await writeFile(
      join(folder, 'hosts'),
      `node[1:${hosts}] ansible_connection=local ansible_python_interpreter=/usr/bin/python3\n`,
    );
    await writeFile(join(folder, 'play.json'), JSON.stringify(play));
    const began = performance.now();
    const run = promisify(execFile)('ansible-playbook', ['-i', 'hosts', 'play.json'], {
      cwd: folder,
      timeout: TIMEOUT_MS,
    });
    run.child.stdin?.end();
    await run;
    return (performance.now() - began) / 1000;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return null;
    throw error;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
