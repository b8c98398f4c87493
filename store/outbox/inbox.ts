import type { Queryable } from '../db/database.js';
import { selectRows, type Sql, sql, uuids } from '../db/sql.js';
import { hintWorkers } from './due-rollouts.js';

// A rollout's inbox lists the nodes that its next step must look at. An entry commits with the change that it tells of.

/** A statement that puts nodes into the inboxes of the rollouts that look after them. `ids` selects one column. */
export function toInboxes(ids: Sql): Sql {
  return sql`
    INSERT INTO rollout_inbox (rollout_id, node_id)
    SELECT o.rollout_id, o.node_id
    FROM (${ids}) AS changed(id)
    JOIN node_orders o ON o.node_id = changed.id
    WHERE o.rollout_id IS NOT NULL`;
}

export async function reconsider(tx: Queryable, ids: Sql): Promise<void> {
  if ((await tx.$executeRaw(toInboxes(ids))) > 0) await hintWorkers(tx);
}

export function reconsiderNodes(tx: Queryable, ids: readonly string[]): Promise<void> {
  return reconsider(tx, sql`SELECT unnest(${uuids(ids)})`);
}

/** The patch has gained a build or its objects. */
export async function reconsiderSkipped(tx: Queryable, patch: string): Promise<void> {
  await reconsider(
    tx,
    sql`SELECT DISTINCT m.node_id
        FROM rollouts r
        JOIN rollout_nodes m ON m.rollout_id = r.id
        WHERE r.patch = ${patch} AND m.state = 'skipped' AND m.cause = 'no-build'`,
  );
}

/** Takes the oldest entries. Read the nodes in a later statement, which sees at least what put them here. */
export async function drainInbox(
  tx: Queryable,
  rolloutId: string,
  limit: number,
): Promise<{ ids: string[]; backlog: boolean }> {
  const rows = await selectRows<{ id: string }>(
    tx,
    sql`DELETE FROM rollout_inbox
        WHERE id = ANY (ARRAY(
          SELECT id FROM rollout_inbox WHERE rollout_id = ${rolloutId}::uuid ORDER BY id LIMIT ${limit}))
        RETURNING node_id AS id`,
  );
  return { ids: [...new Set(rows.map(({ id }) => id))], backlog: rows.length === limit };
}
