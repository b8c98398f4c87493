import { expect, test, type TestContext } from 'vitest';
import { prune } from '../../store/upkeep/retention.js';
import { eventually } from '../support/control-plane.js';
import { query } from '../support/postgres.js';
import { objects, scene } from './scene.js';

// Histories in which a node once lost its protection, played by real agents. `fix` is cumulative, and closes CVE-2026-0001.

const IDLE = { workload: 'none' } as const;

async function history(t: TestContext, groups: Parameters<typeof scene>[1] = [{ count: 2, ...IDLE }]) {
  const made = await scene(t, groups, { settings: { silenceGraceMs: 6000 } });
  const { plane, client, patch, start, nodes } = made;
  await patch('next', {
    supersedes: 'fix',
    cves: ['CVE-2026-0002'],
    objects: objects('vfs_write', 'vfs_read'),
  });
  await patch('extra', { replace: false, cves: ['CVE-2026-0003'], objects: objects('tcp_sendmsg') });
  const all = [...nodes];
  const stacks = () =>
    Promise.all(
      all.map(async ({ machine }) =>
        (await machine.host.list('/sys/kernel/livepatch'))
          .map(({ name }) => name)
          .sort()
          .join(),
      ),
    );
  return {
    ...made,
    stacks,
    /** Until the kernels run these: one stack for all, or one for each. */
    run: (...wanted: string[]) =>
      eventually(stacks, (now) => now.every((stack, index) => stack === (wanted[index] ?? wanted[0]))),
    async roll(name: string, policy = {}, selector = {}) {
      const rollout = await start(policy, name, selector);
      await rollout.reaches('succeeded');
      return rollout;
    },
    async enrol() {
      const [node] = (
        await plane.addFleet([{ count: 1, name: `late${all.length}`, ...IDLE }], { seed: all.length + 1 })
      ).nodes;
      all.push(node!);
      return node!;
    },
    withdraw: (name: string) => client.call('withdrawPatch', { params: { name } }),
    stillRunning: async (id: string) => (await client.call('listStillRunning', { params: { id } })).items,
  };
}

function changes({ history }: { history: { event: string; patch: string }[] }) {
  return history
    .filter(({ event }) => event === 'load' || event === 'disable')
    .map(({ event, patch }) => `${event} ${patch}`);
}

test.concurrent(
  'a new node gets the base and the patch stacked on it in one order, and says why',
  async (t) => {
    const { roll, enrol, run, client } = await history(t);
    const [base, top] = [await roll('fix'), await roll('extra')];
    const late = await enrol();
    await run('extra,fix');
    for (const rollout of [base, top]) await rollout.until(({ counts }) => counts.patched === 3);
    expect(new Set(late.history.map(({ order }) => order)).size).toBe(1);
    expect((await client.call('getNode', { params: { id: late.id! } })).shouldRun).toEqual([
      { patch: 'fix', rollout: base.id, inForce: true, why: null },
      { patch: 'extra', rollout: top.id, inForce: true, why: null },
    ]);
  },
);

test.concurrent(
  'rolling the base out again changes nothing, and rolling that back leaves it to the first',
  async (t) => {
    const { roll, stacks, nodes, stillRunning } = await history(t);
    const first = await roll('fix');
    await roll('extra');
    const again = await roll('fix');
    await again.act('rollback');
    expect((await again.reaches('rolled_back')).stillRunning).toBe(2);
    expect((await stillRunning(again.id))[0]).toMatchObject({
      cause: 'granted-elsewhere',
      reason: expect.stringContaining(first.id),
    });
    expect(await stacks()).toEqual(['extra,fix', 'extra,fix']);
    expect(changes(nodes[0]!)).toEqual(['load fix', 'load extra']);
  },
);

test.concurrent('the whole stack returns after a boot with loads disabled', async (t) => {
  const { roll, run, nodes } = await history(t);
  const base = await roll('fix');
  await roll('extra');
  const node = nodes[0]!;
  let reason: string | null = 'a file says so';
  (node as any).options.controls = { loadsDisabled: async () => reason, takeLifts: async () => [] };
  await node.reboot();
  await base.until(({ counts }) => counts.skipped === 1);
  await run('', 'extra,fix');
  reason = null;
  node.look();
  await run('extra,fix');
});

test.concurrent(
  'an unrelated patch does not reopen a CVE unless the policy says so, and the dry run names it',
  async (t) => {
    const { roll, start, patch, client, run, enrol } = await history(t);
    await roll('fix');
    await patch('other', { cves: ['CVE-2026-0009'], objects: objects('vfs_read') });
    const dryRun = (policy: object) =>
      client.call('dryRunRollout', { body: { patch: 'other', selector: {}, policy } });
    expect(await dryRun({})).toMatchObject({
      leftOut: [
        { cause: 'reopens-cve', reason: expect.stringContaining('CVE-2026-0001'), nodes: { total: 2 } },
      ],
      closes: [],
      reopens: [],
    });
    expect(await dryRun({ unrelatedPatches: 'replace' })).toMatchObject({
      closes: [{ cve: 'CVE-2026-0009', nodes: { total: 2 } }],
      reopens: [{ cve: 'CVE-2026-0001', nodes: { total: 2, 'in-process': 2 } }],
    });

    // A new node runs nothing that it could lose, and must still end up like the others.
    const careful = await start({}, 'other');
    await enrol();
    await careful.until(({ counts }) => counts.skipped === 3);
    await run('fix');
    await careful.act('abort');
    await roll('other', { unrelatedPatches: 'replace' });
    await run('other');
  },
);

test.concurrent('a node that loses a withdrawn patch at a reboot gets the one before', async (t) => {
  const { roll, run, withdraw, nodes, client } = await history(t, [{ count: 3, ...IDLE }]);
  await roll('fix');
  await roll('next');
  // This one does not hear of the withdrawal, and puts the patch back at its boot.
  await nodes[1]!.stop();
  await withdraw('next');
  await nodes[0]!.reboot();
  await nodes[1]!.reboot();
  await nodes[1]!.start();
  await eventually(
    () => changes(nodes[1]!),
    (done) => done.length === 4,
  );
  await run('fix', 'fix', 'next');
  expect((await client.call('getNode', { params: { id: nodes[0]!.id! } })).passedOver).toMatchObject([
    { patch: 'next', cause: 'withdrawn' },
  ]);
});

test.concurrent(
  'a rollback lands a new node on the older patch by atomic replace, though its window is closed',
  async (t) => {
    const { roll, run, enrol, plane, client } = await history(t);
    const base = await roll('fix');
    const hour = (offset: number) =>
      `${String((new Date().getUTCHours() + offset) % 24).padStart(2, '0')}:00`;
    const windows = JSON.stringify([{ from: hour(6), to: hour(7) }]);
    await query(
      plane.databaseUrl,
      `UPDATE rollouts SET policy = jsonb_set(policy, '{windows}', '${windows}') WHERE id = '${base.id}'`,
    );
    const later = await roll('next');
    const late = await enrol();
    await later.until(({ counts }) => counts.patched === 3);
    expect(await client.call('dryRunRollback', { params: { id: later.id } })).toMatchObject({
      landings: [{ patches: ['fix'], changes: true, nodes: { total: 3 } }],
      reopens: [{ cve: 'CVE-2026-0002', nodes: { total: 3 } }],
    });
    await later.act('rollback');
    await run('fix');
    expect(changes(late)).toEqual(['load next', 'load fix']);
  },
);

test.concurrent('a rollback reaches the nodes that a later rollout skipped', async (t) => {
  const { roll, start, patch, stacks } = await history(t, [
    { count: 1, name: 'db', labels: { env: 'prod', role: 'db' }, ...IDLE },
    { count: 1, name: 'web', labels: { env: 'prod' }, ...IDLE },
  ]);
  const rollout = await roll('fix', {}, { env: 'prod' });
  await patch('unbuilt', { objects: undefined });
  await (await start({}, 'unbuilt', { role: 'db' })).until(({ counts }) => counts.skipped === 1);
  await rollout.act('rollback');
  expect(await rollout.reaches('rolled_back')).toMatchObject({ stillRunning: 0, counts: { rolled_back: 2 } });
  expect(await stacks()).toEqual(['', '']);
});

test.concurrent('a withdrawn patch comes off though the one before it is withdrawn too', async (t) => {
  const { roll, withdraw, stacks } = await history(t);
  await roll('fix');
  const later = await roll('next');
  await withdraw('fix');
  await withdraw('next');
  await later.act('rollback');
  expect(await later.reaches('rolled_back')).toMatchObject({ stillRunning: 0, counts: { failed: 0 } });
  expect(await stacks()).toEqual(['', '']);
});

test.concurrent('a rollback that an offline node owes outlives a later rollout and retention', async (t) => {
  const { roll, run, nodes, nodeUntil, plane, stillRunning } = await history(t);
  await roll('fix');
  const bad = await roll('next');
  await nodes[0]!.stop();
  await nodeUntil(0, ({ online }) => !online);
  await bad.act('rollback');
  await bad.reaches('rolled_back');
  await roll('extra');
  await prune(plane.db, -3_600_000);
  expect(await bad.get()).toMatchObject({
    stillRunning: 1,
    stillRunningByKernel: { linux: 0, 'in-process': 1 },
  });
  expect(await stillRunning(bad.id)).toMatchObject([
    { name: nodes[0]!.name, online: false, cause: 'offline' },
  ]);
  await nodes[0]!.start();
  await run('extra,fix');
  await bad.until((rollout) => rollout.stillRunning === 0);
});

test.concurrent(
  'a try that failed and was aborted does not keep the patch on against the rollback of the next',
  async (t) => {
    const { roll, start, run, stacks, nodes } = await history(t, [{ count: 1, ...IDLE }]);
    await roll('fix');
    nodes[0]!.healthy = false;
    const first = await start({}, 'next');
    await first.reaches('paused');
    await first.act('abort');
    nodes[0]!.healthy = true;
    await nodes[0]!.reboot();
    await run('fix');
    const second = await roll('next');
    await second.act('rollback');
    expect((await second.reaches('rolled_back')).stillRunning).toBe(0);
    expect(await stacks()).toEqual(['fix']);
  },
);

/** Copies every table aside, and gives the way to put them back under a new API and worker. */
async function backUp({ plane }: Awaited<ReturnType<typeof history>>) {
  const tables = [
    'patches',
    'nodes',
    'node_reports',
    'node_orders',
    'rollouts',
    'rollout_nodes',
    'grants',
    'rollout_inbox',
  ];
  const sql = (...statements: string[]) => query(plane.databaseUrl, statements.join(';'));
  await sql(
    'BEGIN ISOLATION LEVEL REPEATABLE READ',
    'CREATE SCHEMA backup',
    ...tables.map((table) => `CREATE TABLE backup.${table} AS TABLE ${table}`),
    'COMMIT',
  );
  return async () => {
    await plane.stopWorker();
    await plane.app.close();
    await sql(
      `TRUNCATE ${tables.join()} CASCADE`,
      ...tables.map((table) => `INSERT INTO ${table} TABLE backup.${table}`),
    );
    await plane.startApi(Number(new URL(plane.url).port));
  };
}

test.concurrent(
  'after a restore from a backup made in mid-rollout, a rollback reaches every node',
  async (t) => {
    const made = await history(t, [{ count: 6, ...IDLE }]);
    const { roll, start, run, plane } = made;
    await roll('fix');
    const rollout = await start({ waves: [1, '100%'], approveBefore: [2] }, 'next');
    await rollout.until(({ waiting }) => waiting?.for === 'approval');
    const restore = await backUp(made);
    await rollout.act('approve');
    await rollout.reaches('succeeded');
    await restore();
    await plane.startWorker();
    expect((await rollout.get()).counts.patched).toBe(1);
    await rollout.act('rollback');
    await run('fix');
    await rollout.until(({ state, stillRunning }) => state === 'rolled_back' && stillRunning === 0);
  },
);

test.concurrent(
  'after a restore, a node keeps a patch whose rollout was lost, and later patches stack on it',
  async (t) => {
    const made = await history(t);
    const { roll, stacks, plane, nodeUntil, nodes } = made;
    await roll('fix');
    const restore = await backUp(made);
    await roll('next');
    await restore();
    for (const index of [0, 1])
      await nodeUntil(
        index,
        ({ shouldRun }) => shouldRun[0]?.patch === 'next' && shouldRun[0].rollout === null,
      );
    await plane.startWorker();
    await roll('extra');
    expect(await stacks()).toEqual(['extra,next', 'extra,next']);
    expect(changes(nodes[0]!)).toEqual(['load fix', 'load next', 'load extra']);
  },
);
