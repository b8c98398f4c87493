import { pino } from 'pino';
import { expect, test, vi } from 'vitest';
import { startWorker } from '../../worker/worker.js';
import { scene } from '../rollouts/scene.js';
import { controlPlaneForTest, eventually } from '../support/control-plane.js';
import { query } from '../support/postgres.js';

const NODES = [{ count: 2, workload: 'none' as const }];

test('hints and deadlines alone carry a rollout through its waves', async (context) => {
  const { plane, start } = await scene(context, NODES, { worker: false });
  // This worker's sweeps are on a clock that never moves.
  vi.useFakeTimers({ toFake: ['setInterval'] });
  await plane.startWorker().finally(() => vi.useRealTimers());
  const listening =
    "SELECT FROM pg_stat_activity WHERE datname = current_database() AND query ~ '^LISTEN.*_due'";
  await eventually(
    () => query(plane.databaseUrl, listening),
    (rows) => rows.length > 0,
  );

  const rollout = await start({ waves: [1, '100%'], soak: '200ms' });
  expect((await rollout.reaches('succeeded')).counts.patched).toBe(2);
});

test('the sweep alone carries a rollout whose hints are all lost', async (context) => {
  const { plane, start } = await scene(context, NODES, { worker: false });
  const deaf = { ...plane.db, listen: () => () => {} };
  const worker = await startWorker({ db: deaf, log: pino({ level: 'error' }) });
  context.onTestFinished(worker.stop);
  expect((await (await start()).reaches('succeeded')).counts.patched).toBe(2);
});

test('a worker prunes events that are older than its retention', async (context) => {
  const { db, databaseUrl, client } = await controlPlaneForTest({ worker: false });
  await query(
    databaseUrl,
    `INSERT INTO events (at, type, actor, message)
     VALUES (now() - interval '3 days', 'test', 'system', 'old'), (now() - interval '1 day', 'test', 'system', 'new')`,
  );
  const worker = await startWorker({ db, log: pino({ level: 'error' }), retentionMs: 2 * 86_400_000 });
  context.onTestFinished(worker.stop);
  const left = () => client.call('listEvents', { query: { type: 'test' } });
  expect((await eventually(left, ({ items }) => items.length < 2)).items).toMatchObject([{ message: 'new' }]);
});
