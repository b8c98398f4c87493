import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { createClient } from '../../protocol/client.js';
import { runCli } from '../support/cli-process.js';
import { eventually } from '../support/control-plane.js';
import { createTestDatabase } from '../support/postgres.js';
import { scratchFolder } from '../support/scratch-folder.js';
import { descendantsOf, spawnServer, survivorsOf } from '../support/server-process.js';

test(
  'serve refuses a second on its data, keeps that data through a kill, and leaves no process',
  { timeout: 300_000 },
  async () => {
    const data = join(await scratchFolder(), 'data');
    const first = await spawnServer(['serve', '--data', data]);
    const [, token] = await first.waitFor(/^Admin token: (\S+)\n/m);
    expect(first.url).toMatch(/^http:\/\/127\.0\.0\.1:[1-9]\d*$/);
    expect(await readFile(join(data, 'admin-token'), 'utf8')).toBe(`${token}\n`);
    expect((await stat(join(data, 'admin-token'))).mode & 0o777).toBe(0o600);
    await createClient(first.url, token!).call('putPolicy', {
      params: { name: 'kept' },
      body: { retries: 7 },
    });

    const [rival, guest] = await Promise.all([
      runCli(['serve', '--data', data, '--port', '0']),
      runCli(['migrate', '--data', data]),
    ]);
    expect(rival).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('already in use by another klpfleet'),
    });
    expect(guest).toMatchObject({ status: 0, stdout: 'The database is up to date.\n' });

    // With its watchdog held still, the postmaster is left an orphan.
    const firstFamily = descendantsOf(first.child.pid!);
    const watchdog = firstFamily.find(({ name }) => name === 'sh')!;
    process.kill(watchdog.pid, 'SIGSTOP');
    await first.stop('SIGKILL');
    const second = await spawnServer(['serve', '--data', data]).finally(() =>
      process.kill(watchdog.pid, 'SIGCONT'),
    );
    await eventually(
      () => survivorsOf(firstFamily),
      ({ length }) => length === 0,
    );
    const kept = await createClient(second.url, token!).call('getPolicy', { params: { name: 'kept' } });
    expect(kept.policy.retries).toBe(7);

    const secondFamily = descendantsOf(second.child.pid!).filter(({ name }) => name !== 'esbuild');
    expect(secondFamily.map(({ name }) => name)).toContain('postgres');
    expect((await second.stop('SIGINT')).status).toBe(0);
    expect(survivorsOf(secondFamily)).toEqual([]);
    expect(second.output()).not.toContain(token);
  },
);

test('a mistake in the settings is refused with its cause, and no password', async () => {
  const { url, drop } = await createTestDatabase({ empty: true });
  onTestFinished(drop);
  const wrong = url.replace(/:\w+@/, ':hunter2@');
  const [password, unmigrated, key] = await Promise.all([
    runCli(['migrate'], { env: { DATABASE_URL: wrong } }),
    runCli(['worker', '--no-migrate'], { env: { DATABASE_URL: url } }),
    runCli(['api', '--tls-cert', 'chain.pem'], { env: { DATABASE_URL: url } }),
  ]);
  expect(password).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('password authentication failed'),
  });
  expect(password.stderr).not.toContain('hunter2');
  expect(unmigrated).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('Run "klpfleet migrate" first'),
  });
  expect(key).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('needs both --tls-cert and --tls-key'),
  });
});
