import { expect, onTestFinished, test } from 'vitest';
import { scene } from '../rollouts/scene.js';
import { query } from '../support/postgres.js';
import { startRedis } from '../support/redis.js';
import { rollOutApart } from '../worker/apart.js';

test(
  'api and worker run apart with the queue in Redis, which may lose everything',
  { timeout: 300_000 },
  async (context) => {
    const redis = await startRedis();
    onTestFinished(redis.stop);
    await rollOutApart(context, redis.url, async () => {
      await redis.stop();
      await redis.start();
    });
    expect(Number(await redis.command('GET', 'klpfleet:rollouts:id'))).toBeGreaterThan(0);
    expect(Number(await redis.command('GET', 'klpfleet:webhooks:id'))).toBeGreaterThan(1);
  },
);

test('a rollout finishes though Redis is flushed in every wave, and PostgreSQL holds no queue', async (context) => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const { plane, start } = await scene(context, [{ count: 4 }], { redisUrl: redis.url });
  const rollout = await start({ waves: [1, 2, '100%'], soak: '300ms' });
  for (const patched of [0, 1, 2]) {
    await rollout.until(({ counts }) => counts.patched >= patched);
    await redis.command('FLUSHALL');
  }
  expect((await rollout.reaches('succeeded')).counts.patched).toBe(4);
  expect(await query(plane.databaseUrl, "SELECT FROM pg_namespace WHERE nspname = 'bullmq'")).toEqual([]);
});
