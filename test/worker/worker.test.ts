import { pino } from 'pino';
import { expect, test, vi } from 'vitest';
import { startSweep } from '../../worker/sweep.js';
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

test('a burst of hints during a sweep makes one more sweep, even if the first fails', async () => {
  const failures: ((error: Error) => void)[] = [];
  const errors: Error[] = [];
  const work = () => new Promise<void>((_, reject) => failures.push(reject));
  const sweep = startSweep(1e9, work, (error) => errors.push(error));
  for (let hint = 0; hint < 100; hint++) sweep.wake();
  for (const expected of [1, 2]) {
    await eventually(
      () => failures.length,
      (sweeps) => sweeps === expected,
    );
    failures.at(-1)!(new Error('away'));
  }
  // Long enough for a third sweep to begin, if one were coming.
  await new Promise((resolve) => setTimeout(resolve, 200));
  sweep.stop();
  expect([failures.length, errors.length]).toEqual([2, 2]);
});
