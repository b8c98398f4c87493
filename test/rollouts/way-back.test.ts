import { expect, test } from 'vitest';
import { eventually } from '../support/control-plane.js';
import { mostInFlight, objects, scene, STUCK } from './scene.js';

test.concurrent(
  'a rollback returns each node to what it ran before, by atomic replace, within maxInFlight',
  async (t) => {
    const { start, patch, running, nodes, client } = await scene(t, [
      { count: 4, name: 'a', labels: { ring: 'early' }, workload: 'none' },
      { count: 2, name: 'b', workload: 'none' },
    ]);
    await patch('next', {
      supersedes: 'fix',
      cves: ['CVE-2026-0002'],
      objects: objects('vfs_write', 'vfs_read'),
    });
    const first = await start({}, 'fix', { ring: 'early' });
    await first.reaches('succeeded');
    const second = await start({ maxInFlight: 2 }, 'next');
    await second.reaches('succeeded');
    const exposure = async (id: string) => (await client.call('getCve', { params: { id } })).counts;
    expect((await exposure('CVE-2026-0001')).protected.total).toBe(6);

    await second.act('rollback');
    expect((await second.reaches('rolled_back')).counts.rolled_back).toBe(6);
    expect(await running()).toEqual(['fix', 'fix', 'fix', 'fix', '', '']);
    expect(mostInFlight(await second.events())).toBe(2);
    // Never disabled, so never unpatched.
    expect(
      nodes[0]!.history
        .filter(({ event }) => event !== 'converged')
        .map(({ event, patch }) => `${event} ${patch}`),
    ).toEqual(['load fix', 'load next', 'load fix']);
    expect(await exposure('CVE-2026-0001')).toMatchObject({ protected: { total: 4 }, exposed: { total: 2 } });
    expect((await exposure('CVE-2026-0002')).protected.total).toBe(0);

    // The first rollout has its nodes again.
    await first.act('rollback');
    await first.reaches('rolled_back');
    expect(await running()).toEqual(Array(6).fill(''));
  },
);

test.concurrent('stacked patches go on and come off one at a time', async (t) => {
  const { start, patch, running } = await scene(t, [{ count: 1, workload: 'none' }]);
  await patch('extra', { replace: false, objects: objects('tcp_sendmsg') });
  await (await start()).reaches('succeeded');
  const stacked = await start({}, 'extra');
  await stacked.reaches('succeeded');
  expect((await running())[0]!.split(',').sort()).toEqual(['extra', 'fix']);
  await stacked.act('rollback');
  await stacked.reaches('rolled_back');
  expect(await running()).toEqual(['fix']);
});

test.concurrent('a node that cannot go back past a system state says so and stays protected', async (t) => {
  const { start, patch, running, nodes } = await scene(t, [{ count: 1, workload: 'none' }]);
  await patch('next', { supersedes: 'fix', states: [{ id: 1, version: 1 }] });
  await (await start()).reaches('succeeded');
  const rollout = await start({}, 'next');
  await rollout.reaches('succeeded');
  await rollout.act('rollback');
  expect((await rollout.reaches('rolled_back')).reason).toContain('1 failed');
  expect(await rollout.members()).toMatchObject([
    { state: 'failed', cause: 'incompatible-state', reason: expect.stringMatching(/^Could not go back/) },
  ]);
  expect(await running()).toEqual(['next']);
  await nodes[0]!.reboot();
  await rollout.until(({ counts }) => counts.rolled_back === 1);
  expect(await running()).toEqual(['fix']);
});

test.concurrent('a node whose older module a force has pinned says so and stays protected', async (t) => {
  const { start, patch, running, client, nodeUntil } = await scene(t, [
    { count: 1, tasks: [{ ...STUCK, in: 'vmlinux:vfs_read' }], workload: 'none' },
  ]);
  await patch('next', { supersedes: 'fix', objects: objects('vfs_write', 'vfs_read') });
  await (await start()).reaches('succeeded');
  const rollout = await start({ onStall: 'wait' }, 'next');
  const { id } = await nodeUntil(0, ({ blockers }) => blockers.length > 0);
  await client.call('forceNode', { params: { id }, body: { reason: 'test', clearedBy: 'test' } });
  await rollout.reaches('succeeded');
  await rollout.act('rollback');
  await rollout.reaches('rolled_back');
  expect(await rollout.members()).toMatchObject([
    { state: 'failed', cause: expect.stringMatching(/pinned-module|needs-reboot/) },
  ]);
  expect(await running()).toEqual(['next']);
});

test.concurrent(
  'a node that is offline during a rollback goes back when it returns, and counts as unknown meanwhile',
  async (t) => {
    const { start, nodes, nodeUntil, running, client } = await scene(t, [{ count: 2, workload: 'none' }], {
      settings: { silenceGraceMs: 4000 },
    });
    const rollout = await start();
    await rollout.reaches('succeeded');
    await nodes[0]!.stop();
    await nodeUntil(0, ({ online }) => !online);
    const cve = await client.call('getCve', {
      params: { id: 'cve-2026-0001' },
      query: { exposure: 'unknown' },
    });
    expect(cve.items).toContainEqual(
      expect.objectContaining({ name: 'sim-1', exposure: 'unknown', patch: 'fix' }),
    );
    await rollout.act('rollback');
    await rollout.until(
      ({ state, counts }) => state === 'rolled_back' && counts.deferred === 1 && counts.rolled_back === 1,
    );
    await nodes[0]!.start();
    await rollout.until(({ counts }) => counts.rolled_back === 2);
    expect(await running()).toEqual(['', '']);
  },
);

test.concurrent(
  'withdrawing a patch halts its rollouts and stops every further load, at boot too',
  async (t) => {
    const { start, client, nodes, running, nodeUntil, plane } = await scene(t, [
      { count: 3, workload: 'none' },
    ]);
    const rollout = await start({ waves: [1, '100%'], soak: '1h' });
    await rollout.until(({ counts }) => counts.soaking === 1);
    await client.call('withdrawPatch', { params: { name: 'fix' }, body: { reason: 'it corrupts data' } });
    expect(await rollout.get()).toMatchObject({
      state: 'aborted',
      reason: expect.stringContaining('it corrupts data'),
    });
    await expect(start()).rejects.toMatchObject({ code: 'withdrawn' });
    await rollout.until(({ counts }) => counts.patched === 1);

    const stored = () =>
      plane.db.prisma.node.findUniqueOrThrow({
        where: { id: nodes[0]!.id! },
        select: { report: true, order: { select: { generation: true } } },
      });
    await eventually(async () => {
      const { report, order } = await stored();
      return (report!.report as { generation: number }).generation === Number(order!.generation);
    }, Boolean);
    expect(await running()).toEqual(['fix', '', '']);
    const { bootId } = await nodeUntil(0, () => true);
    await nodes[0]!.reboot();
    await nodeUntil(0, (node) => node.bootId !== bootId);
    await rollout.until(({ counts }) => counts.patched === 0);
    expect(await running()).toEqual(['', '', '']);
  },
);

test.concurrent(
  "someone else's livepatch is reported, and replaced only if the policy allows it",
  async (t) => {
    const foreignPatches = [{ module: 'vendor_lp', objects: objects('tcp_sendmsg') }];
    const { start, running, nodeUntil } = await scene(t, [{ count: 1, foreignPatches, workload: 'none' }]);
    await nodeUntil(0, ({ patches }) => patches[0]?.module === 'vendor_lp' && patches[0].name === null);
    const careful = await start();
    expect(await careful.members()).toMatchObject([{ state: 'skipped', cause: 'foreign-patch' }]);
    await careful.act('abort');
    await (await start({ foreignPatches: 'replace' })).reaches('succeeded');
    expect(await running()).toEqual(['fix']);
  },
);
