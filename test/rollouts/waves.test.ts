import { DateTime } from 'luxon';
import { expect, test } from 'vitest';
import { eventually } from '../support/control-plane.js';
import { mostInFlight, scene, STUCK } from './scene.js';

test.concurrent(
  'a rollout goes wave by wave under maxInFlight and spreadBy, canaries covering the releases',
  async (t) => {
    const { start, running, client } = await scene(t, [
      { count: 6, name: 'a', labels: { zone: 'a' }, workload: 'none' },
      { count: 5, name: 'b', labels: { zone: 'b' }, workload: 'none' },
      { count: 5, name: 'c', labels: { zone: 'c' }, workload: 'none', release: '6.1.0-old' },
    ]);
    const rollout = await start({
      waves: [2, '50%', '100%'],
      maxInFlight: 4,
      spreadBy: { label: 'zone', maxInFlight: 2 },
      soak: '200ms',
    });
    const done = await rollout.reaches('succeeded');
    expect(done.waves.map(({ counts }) => counts.patched)).toEqual([2, 6, 8]);
    expect(done.countsByKernel).toMatchObject({ linux: { total: 0 }, 'in-process': { patched: 16 } });
    expect(await running()).toEqual(Array(16).fill('fix'));

    const [members, events] = [await rollout.members(), await rollout.events()];
    expect(members.filter(({ wave }) => wave === 1).map(({ name }) => name)).toEqual(['a-01', 'c-01']);
    expect(mostInFlight(events)).toBe(4);
    const member = (id: string) => members.find(({ node }) => node === id)!;
    for (const zone of 'abc')
      expect(mostInFlight(events, (id) => member(id).name.startsWith(zone))).toBeLessThanOrEqual(2);
    const waves = events
      .filter(({ type }) => type === 'node.applying' || type === 'node.patched')
      .map(({ node }) => member(node!).wave);
    expect(waves).toEqual(waves.toSorted());
    const { items } = await client.call('listProgress', { params: { id: rollout.id } });
    expect(items.at(-1)!.patched).toEqual({ total: 16, linux: 0, 'in-process': 16 });
  },
);

test.concurrent('a gated wave waits for approval, and the log says who gave it and why', async (t) => {
  const { start, running } = await scene(t, [{ count: 3, workload: 'none' }]);
  const rollout = await start({ waves: [1, '100%'], approveBefore: [2] });
  const waiting = await rollout.until(({ waiting }) => waiting?.for === 'approval');
  expect(waiting).toMatchObject({
    state: 'running',
    reason: 'Wave 2 waits for approval.',
    counts: { patched: 1, pending: 2 },
  });
  expect(await running()).toEqual(['fix', '', '']);
  await rollout.act('approve', 'CHG-12');
  await rollout.reaches('succeeded');
  await expect(rollout.act('approve')).rejects.toMatchObject({ status: 409 });
  expect(await rollout.events()).toContainEqual(
    expect.objectContaining({ type: 'rollout.approved', actor: 'token:admin', reason: 'CHG-12' }),
  );
});

test.concurrent('no work starts outside a window, and the rollout says when it opens', async (t) => {
  const { start, running } = await scene(t, [{ count: 2, workload: 'none' }]);
  const opens = DateTime.now().setZone('Asia/Kolkata').plus({ hours: 3 }).startOf('minute');
  const rollout = await start({
    windows: [
      { from: opens.toFormat('HH:mm'), to: opens.plus({ hours: 1 }).toFormat('HH:mm'), zone: 'Asia/Kolkata' },
    ],
  });
  const { waiting } = await rollout.until(({ waiting }) => waiting?.for === 'window');
  expect(waiting!.until).toBe(opens.toUTC().toISO());
  expect(await running()).toEqual(['', '']);
});

test.concurrent(
  'offline nodes are deferred and unfit ones skipped; the rollout stands for those that return, enrol or reboot',
  async (t) => {
    const groups = [
      { count: 3, workload: 'none' as const },
      { count: 1, name: 'old', livepatch: false },
    ];
    const { start, nodes, nodeUntil, plane } = await scene(t, groups, { settings: { silenceGraceMs: 4000 } });
    await nodes[0]!.stop();
    await nodeUntil(0, ({ online }) => !online);
    const rollout = await start({ waves: [1, '100%'], maxInFlight: 1 });
    await rollout.until(({ state, counts }) => state === 'succeeded' && counts.patched === 2);
    expect(await rollout.members()).toEqual(
      expect.arrayContaining([
        expect.objectContaining({ name: 'sim-1', state: 'deferred', cause: 'offline' }),
        expect.objectContaining({
          name: 'old-1',
          state: 'skipped',
          reason: 'The kernel has no livepatch support.',
        }),
      ]),
    );

    await nodes[0]!.start();
    await plane.addFleet([{ count: 2, name: 'new', workload: 'none' }]);
    const stood = await rollout.until(({ counts }) => counts.patched === 5);
    expect(stood).toMatchObject({ state: 'succeeded', counts: { total: 6, deferred: 0, skipped: 1 } });
    expect(mostInFlight(await rollout.events())).toBe(1);

    const { bootId } = await nodeUntil(1, () => true);
    await nodes[1]!.reboot();
    await nodeUntil(1, (node) => node.bootId !== bootId && node.status === 'patched');
    await rollout.until(({ counts, state }) => counts.patched === 5 && state === 'succeeded');
  },
);

test.concurrent('deleting the nodes that a wave waits for does not wedge the rollout', async (t) => {
  const { start, nodes, client } = await scene(t, [
    { count: 2, name: 'a', tasks: [STUCK] },
    { count: 2, name: 'b', workload: 'none' },
  ]);
  const rollout = await start({ waves: [1, '100%'], maxInFlight: 1, onStall: 'wait' });
  await rollout.until(({ counts }) => counts.applying === 1);
  for (const { id } of nodes.slice(0, 2).reverse()) await client.call('deleteNode', { params: { id: id! } });
  expect((await rollout.reaches('succeeded')).counts).toMatchObject({ patched: 2, skipped: 2, failed: 0 });
});

test.concurrent(
  'a second rollout on the same nodes is refused and names the first; one that has succeeded makes room',
  async (t) => {
    const { start, patch, running, plane, client } = await scene(t, [
      { count: 2, name: 'a', labels: { role: 'web' }, workload: 'none' },
      { count: 1, name: 'b', labels: { role: 'db' }, workload: 'none' },
    ]);
    await patch('next', { supersedes: 'fix' });
    const first = await start({ approveBefore: [1] }, 'fix', { role: 'web' });
    await expect(start({}, 'next')).rejects.toMatchObject({
      status: 409,
      message: expect.stringContaining(first.id),
    });
    await (await start({}, 'fix', { role: 'db' })).reaches('succeeded');
    await first.act('approve');
    await first.reaches('succeeded');

    const second = await start({}, 'next');
    await second.reaches('succeeded');
    expect(await running()).toEqual(['next', 'next', 'next']);

    const [late] = (
      await plane.addFleet([{ count: 1, name: 'late', labels: { role: 'web' }, workload: 'none' }])
    ).nodes;
    await eventually(
      () => client.call('getNode', { params: { id: late!.id! } }),
      ({ patches }) => patches[0]?.name === 'next',
    );
    expect((await first.get()).counts.total).toBe(2);

    // Its patch lies under a later one, so its rollback changes no kernel until that one goes too.
    await first.act('rollback');
    expect((await first.reaches('rolled_back')).stillRunning).toBe(0);
    expect(await running()).toEqual(['next', 'next', 'next']);
    await second.act('rollback');
    await second.reaches('rolled_back');
    expect(await running()).toEqual(['', '', 'fix']);
  },
);

test.concurrent('an abort starts nothing more and unpatches nothing, and frees the nodes', async (t) => {
  const { start, running } = await scene(t, [{ count: 3, workload: 'none' }]);
  const rollout = await start({ waves: [1, '100%'], soak: '1h' });
  expect((await rollout.until(({ counts }) => counts.soaking === 1)).waiting?.for).toBe('soak');
  await rollout.act('abort', 'wrong patch');
  expect(await rollout.until(({ counts }) => counts.patched === 1)).toMatchObject({
    state: 'aborted',
    reason: 'Aborted by token:admin: wrong patch',
  });
  expect(await running()).toEqual(['fix', '', '']);
  await (await start()).reaches('succeeded');
});
