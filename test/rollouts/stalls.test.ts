import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eventually } from '../support/control-plane.js';
import { objects, scene, STUCK } from './scene.js';

const loads = (node: { history: { event: string }[] }) =>
  node.history.filter(({ event }) => event === 'load').length;

test.concurrent(
  'a stalled node names its blockers, bounded and truly counted, and the rollout groups them',
  async (t) => {
    const { start, nodeUntil, client } = await scene(t, [
      { count: 3, name: 'a', tasks: [{ ...STUCK, comm: 'jbd2', count: 50 }] },
      { count: 1, name: 'b', tasks: [{ ...STUCK, comm: 'rsync', kind: 'user' }] },
    ]);
    const rollout = await start({ onStall: 'wait' });
    const node = await nodeUntil(
      0,
      ({ transition }) => transition?.stalled && transition.blockerCount === 50,
    );
    expect(node).toMatchObject({
      status: 'stalled',
      patches: [{ name: 'fix', enabled: true, transition: true }],
    });
    expect(node.transition!.switched).toBe(node.transition!.tasks - 50);
    expect(node.blockers).toHaveLength(32);
    expect(node.blockers[0]).toMatchObject({
      comm: 'jbd2',
      patchState: 0,
      function: 'vfs_write',
      stack: expect.arrayContaining([expect.stringMatching(/^vfs_write\+/)]),
    });

    const groups = async () =>
      (await client.call('listBlockers', { params: { id: rollout.id } })).items.map(
        (group) => `${group.nodes.total} ${group.comm} ${group.function}`,
      );
    await eventually(groups, (rows) => rows.join() === '3 jbd2 vfs_write,1 rsync vfs_write');
    await eventually(
      rollout.events,
      (events) => events.filter(({ type }) => type === 'rollout.stalled').length === 1,
    );
  },
);

test.concurrent(
  'a stall is reversed and retried, and counts as one failed node when the retries are used up',
  async (t) => {
    const { start, nodes, running } = await scene(t, [{ count: 1, tasks: [STUCK], workload: 'none' }]);
    const rollout = await start({ transitionTimeout: '500ms', retries: 1 });
    expect((await rollout.reaches('paused')).counts.failed).toBe(1);
    expect((await rollout.members())[0]).toMatchObject({
      cause: 'stalled',
      reason: expect.stringContaining('flusher'),
    });
    expect(loads(nodes[0]!)).toBe(2);
    expect(await running()).toEqual(['']);
  },
);

test.concurrent('a retry succeeds once the blocker has left', async (t) => {
  const { start, nodes } = await scene(t, [
    { count: 1, tasks: [{ ...STUCK, for: '2s', since: 'load' }], workload: 'none' },
  ]);
  await (await start({ transitionTimeout: '500ms', retries: 10 })).reaches('succeeded');
  expect(nodes[0]!.history.at(-1)).toMatchObject({ event: 'converged' });
});

test.concurrent('onStall: wait keeps the transition open past its deadline', async (t) => {
  const { start, nodes } = await scene(t, [
    { count: 1, tasks: [{ ...STUCK, for: '3s', since: 'load' }], workload: 'none' },
  ]);
  await (await start({ transitionTimeout: '200ms', onStall: 'wait', retries: 0 })).reaches('succeeded');
  expect(loads(nodes[0]!)).toBe(1);
});

test.concurrent('paused time does not count against the transition timeout', async (t) => {
  const { start, nodeUntil, node } = await scene(t, [{ count: 1, tasks: [STUCK], workload: 'none' }]);
  const rollout = await start({ transitionTimeout: '8s', retries: 0 });
  await nodeUntil(0, ({ transition }) => transition);
  await rollout.act('pause');
  await sleep(9000);
  expect((await node(0)).transition).toMatchObject({ direction: 'patching' });
  await rollout.act('resume');
  await rollout.until(({ counts }) => counts.failed === 1);
});

test.concurrent('an operator can reverse one node, or signal its blocking user tasks', async (t) => {
  const { start, nodeUntil, client, running } = await scene(t, [
    { count: 1, name: 'a', tasks: [STUCK], workload: 'none' },
    { count: 1, name: 'b', tasks: [{ ...STUCK, kind: 'user', sleep: 'interruptible' }], workload: 'none' },
  ]);
  const rollout = await start({ onStall: 'wait', maxFailures: 1 });
  const [stuck, sleeper] = await Promise.all(
    [0, 1].map((index) => nodeUntil(index, ({ blockers }) => blockers.length > 0)),
  );
  const signal = await client.call('signalNode', { params: { id: sleeper!.id } });
  expect((await nodeUntil(1, ({ action }) => action?.id === signal.id)).action!.ok).toBe(true);
  await client.call('reverseNode', { params: { id: stuck!.id }, body: { reason: 'not tonight' } });
  await rollout.reaches('succeeded');
  expect(await rollout.members()).toMatchObject([
    { state: 'failed', cause: 'reversed' },
    { state: 'patched' },
  ]);
  await eventually(running, (patches) => patches.join() === ',fix');
  await expect(client.call('reverseNode', { params: { id: sleeper!.id } })).rejects.toMatchObject({
    code: 'no-transition',
  });
});

test.concurrent(
  'force takes a reason and who cleared it, stores the stacks, and bars patches until a reboot',
  async (t) => {
    const { start, nodeUntil, client, patch, nodes } = await scene(t, [
      { count: 1, tasks: [STUCK], workload: 'none' },
    ]);
    const rollout = await start({ onStall: 'wait' });
    const params = { id: (await nodeUntil(0, ({ blockers }) => blockers.length > 0)).id };
    await expect(client.call('forceNode', { params, body: { reason: 'safe' } as never })).rejects.toThrow(
      /clearedBy/,
    );
    await client.call('forceNode', {
      params,
      body: { reason: 'the old code is safe to finish', clearedBy: 'kernel team' },
    });
    await rollout.reaches('succeeded');
    await nodeUntil(0, ({ needsReboot, status }) => needsReboot && status === 'needs_reboot');
    const [event] = (await client.call('listEvents', { query: { type: 'node.forced' } })).items;
    expect(event).toMatchObject({
      actor: 'token:admin',
      reason: 'the old code is safe to finish',
      data: { clearedBy: 'kernel team', blockers: [{ comm: 'flusher' }] },
    });

    await patch('other', { replace: false, objects: objects('tcp_sendmsg') });
    const next = await start({}, 'other');
    expect(await next.members()).toMatchObject([{ state: 'skipped', cause: 'needs-reboot' }]);
    await nodes[0]!.reboot();
    await nodeUntil(0, ({ needsReboot }) => !needsReboot);
    await next.until(({ counts }) => counts.skipped === 0);
  },
);
