import { expect, onTestFinished, type TestContext } from 'vitest';
import { startFleet } from '../../agent/fleet/fleet.js';
import { createClient } from '../../protocol/client.js';
import { FleetFile } from '../../protocol/fleet-file.js';
import { objects } from '../rollouts/scene.js';
import { ADMIN_TOKEN, eventually } from '../support/control-plane.js';
import { createTestDatabase } from '../support/postgres.js';
import { spawnForTest, spawnServer } from '../support/server-process.js';
import { startReceiver } from '../support/webhook-receiver.js';

/** A rollout waits for a worker process, outlives it, and is finished and announced by another. */
export async function rollOutApart(context: TestContext, redisUrl?: string, midway = async () => {}) {
  const database = await createTestDatabase({ empty: true });
  onTestFinished(database.drop);
  const env = {
    DATABASE_URL: database.url,
    REDIS_URL: redisUrl,
    KLPFLEET_ADMIN_TOKEN: ADMIN_TOKEN,
    KLPFLEET_INITIAL_JOIN_TOKEN: 'test-join-token-0123456789',
    KLPFLEET_ALLOW_PRIVATE_WEBHOOKS: 'true',
    KLPFLEET_LOG_LEVEL: 'trace',
  };
  const api = await spawnServer(['api'], { env });
  const client = createClient(api.url, ADMIN_TOKEN);
  const file = FleetFile.parse({ groups: [{ count: 3, workload: 'none' }] });
  const fleet = startFleet({
    server: api.url,
    joinToken: env.KLPFLEET_INITIAL_JOIN_TOKEN,
    fleet: file,
    seed: 1,
  });
  onTestFinished(fleet.stop);
  await fleet.enrolled;
  const receiver = await startReceiver(context, [500]);
  const { secret } = await client.call('createWebhook', {
    body: { url: receiver.url, events: ['rollout.succeeded'] },
  });
  await client.call('createPatch', { body: { name: 'fix', objects: objects('vfs_write') } });
  const policy = { waves: [1, '100%'], soak: '0s', approveBefore: [2] };
  const { id, counts } = await client.call('createRollout', { body: { patch: 'fix', selector: {}, policy } });
  const rollout = () => client.call('getRollout', { params: { id } });
  expect(counts.pending).toBe(3);

  const first = spawnForTest(['worker'], { env });
  await first.waitFor(/worker is running/);
  await eventually(rollout, ({ waiting }) => waiting?.for === 'approval');
  await first.stop('SIGKILL');
  await midway();
  await client.call('approve', { params: { id } });
  const second = spawnForTest(['worker'], { env });
  await second.waitFor(/worker is running/);
  expect((await eventually(rollout, ({ state }) => state === 'succeeded')).counts.patched).toBe(3);
  await eventually(
    () => receiver.requests,
    ({ length }) => length === 2,
  );

  const ended = await Promise.all([second.stop(), api.stop()]);
  for (const { status, stdout, stderr } of ended) {
    expect(status).toBe(0);
    for (const line of stderr.trim().split('\n')) expect(JSON.parse(line)).toHaveProperty('level');
    const secrets = [ADMIN_TOKEN, env.KLPFLEET_INITIAL_JOIN_TOKEN, new URL(database.url).password, secret];
    for (const hidden of [...secrets, receiver.url, 'klpn_']) expect(stdout + stderr).not.toContain(hidden);
  }
  return ended[0].stderr;
}
