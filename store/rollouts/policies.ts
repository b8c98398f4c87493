import type { Page, PageQuery } from '../../protocol/page.js';
import { type NamedPolicy, Policy } from '../../protocol/policy.js';
import { notFound } from '../../protocol/problem.js';
import { ByName, readCursor, toPage } from '../db/cursor.js';
import type { Database, Queryable } from '../db/database.js';
import { parseStored } from '../db/stored-json.js';
import type { Policy as PolicyRow } from '../generated/client.js';
import { recordEvents } from '../outbox/events.js';

function toPolicy({ name, policy, updatedAt }: PolicyRow): NamedPolicy {
  return {
    name,
    policy: parseStored(Policy, policy, `the policy ${name}`),
    updatedAt: updatedAt.toISOString(),
  };
}

export async function putPolicy(
  db: Database,
  name: string,
  policy: Policy,
  actor: string,
): Promise<NamedPolicy> {
  return db.transaction(async (tx) => {
    const row = await tx.policy.upsert({ where: { name }, create: { name, policy }, update: { policy } });
    await recordEvents(tx, [
      { type: 'policy.stored', actor, message: `The policy ${name} was stored`, data: { policy } },
    ]);
    return toPolicy(row);
  });
}

export async function getPolicy(db: Queryable, name: string): Promise<NamedPolicy> {
  const row = await db.policy.findUnique({ where: { name } });
  if (!row) throw notFound('policy', name);
  return toPolicy(row);
}

export async function listPolicies(db: Database, { limit, cursor }: PageQuery): Promise<Page<NamedPolicy>> {
  const where = { name: { gt: readCursor(cursor, ByName)?.[0] } };
  const rows = await db.prisma.policy.findMany({ where, orderBy: { name: 'asc' }, take: limit + 1 });
  return toPage(rows.map(toPolicy), limit, ({ name }) => [name]);
}

export async function deletePolicy(db: Database, name: string, actor: string): Promise<void> {
  await db.transaction(async (tx) => {
    const { count } = await tx.policy.deleteMany({ where: { name } });
    if (count === 0) throw notFound('policy', name);
    await recordEvents(tx, [{ type: 'policy.deleted', actor, message: `The policy ${name} was deleted` }]);
  });
}
