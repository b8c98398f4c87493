import type { Database, Queryable } from '../db/database.js';

export const DUE_CHANNEL = 'klpfleet_due';

/** Every rollout with a deadline that has passed or a node to look at. This is all that a lost job knew. */
export async function dueRollouts(db: Database): Promise<string[]> {
  const rows = await db.prisma.$queryRaw<{ id: string }[]>`
    SELECT id FROM rollouts r
    WHERE due_at <= now()
       OR (SELECT i.id FROM rollout_inbox i
           WHERE i.rollout_id = r.id
           ORDER BY i.rollout_id, i.id LIMIT 1) IS NOT NULL`;
  return rows.map(({ id }) => id);
}

export async function hintWorkers(tx: Queryable): Promise<void> {
  await tx.$executeRaw`SELECT pg_notify(${DUE_CHANNEL}, '')`;
}
