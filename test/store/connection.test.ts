import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { buildApi } from '../../api/app.js';
import { openDatabase } from '../../store/db/database.js';
import { createTestDatabase } from '../support/postgres.js';
import { recordingQueue } from './queue-behaviour.js';

const log = pino({ level: 'silent' });

async function openWithOptions(options: string) {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const db = openDatabase(`${database.url}?options=${encodeURIComponent(options)}`, log);
  onTestFinished(() => db.close());
  return db;
}

test('options in the URL hold beside ours, and jobs run', async () => {
  const db = await openWithOptions(
    '-c statement_timeout=30000 -c work_mem=5MB -c timezone=Asia/Tokyo -c search_path=public',
  );
  const settings = await db.prisma.$queryRaw`
    SELECT current_setting(name) AS value
    FROM unnest('{statement_timeout,work_mem,timezone,jit,idle_in_transaction_session_timeout}'::text[]) AS name`;
  expect(settings).toEqual(['30s', '5MB', 'UTC', 'off', '10s'].map((value) => ({ value })));
  const { sweepUntilRun, errors } = await recordingQueue({ databaseUrl: db.url }, 'options');
  await sweepUntilRun('a');
  expect(errors).toEqual([]);
});

test('an API on a read-only database is alive and not ready', async () => {
  const app = await buildApi({ db: await openWithOptions('-c default_transaction_read_only=on'), log });
  onTestFinished(() => app.close());
  expect((await app.inject('/readyz')).json()).toMatchObject({
    status: 503,
    detail: 'The database is read-only.',
  });
  expect((await app.inject({ method: 'HEAD', url: '/readyz' })).statusCode).toBe(503);
  expect((await app.inject({ method: 'HEAD', url: '/healthz' })).statusCode).toBe(200);
});
