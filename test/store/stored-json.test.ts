import { expect, test } from 'vitest';
import { Policy } from '../../protocol/policy.js';
import { getPolicy } from '../../store/rollouts/policies.js';
import { controlPlaneForTest, eventually } from '../support/control-plane.js';
import { query } from '../support/postgres.js';

const OBJECTS = [{ name: 'vmlinux', funcs: [{ name: 'vfs_write' }] }];

test('a row that lacks a later field is read with its default, and its rollout goes on', async () => {
  const plane = await controlPlaneForTest({ worker: false });
  const { client, databaseUrl } = plane;
  await plane.addFleet([{ count: 2, workload: 'none' }]);
  await client.call('createPatch', { body: { name: 'fix', objects: OBJECTS } });
  await client.call('putPolicy', { params: { name: 'old' }, body: { soak: '0s' } });
  const params = await client.call('createRollout', { body: { patch: 'fix', selector: {}, policy: 'old' } });
  for (const table of ['policies', 'rollouts'])
    await query(databaseUrl, `UPDATE ${table} SET policy = '{"soak": "0s"}'`);

  const whole = Policy.parse({ soak: '0s' });
  expect((await client.call('getPolicy', { params: { name: 'old' } })).policy).toEqual(whole);
  expect((await client.call('getRollout', { params: { id: params.id } })).policy).toEqual(whole);
  await plane.startWorker();
  const done = await eventually(
    () => client.call('getRollout', { params: { id: params.id } }),
    ({ state }) => state === 'succeeded',
  );
  expect(done.counts.patched).toBe(2);
});

test('a row that no release could have written is named, with its field', async () => {
  const { client, databaseUrl, db } = await controlPlaneForTest({ worker: false });
  await client.call('putPolicy', { params: { name: 'odd' }, body: {} });
  await query(databaseUrl, `UPDATE policies SET policy = '{"retries": "many"}'`);
  await expect(getPolicy(db.prisma, 'odd')).rejects.toThrow(
    /the policy odd .*retries: must be a whole number/,
  );
});
