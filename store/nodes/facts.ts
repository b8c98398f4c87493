import type { NodeFacts } from '../../planner/snapshot.js';
import type { Labels } from '../../protocol/text.js';
import type { Queryable } from '../db/database.js';
import { epochMs, jsonb, selectRows, type Sql, sql } from '../db/sql.js';

// SQL about a node that several queries share. `n` is its row in nodes, and `r` in node_reports.

const PAGE = 5000;

export const ONLINE = sql`n.online_until > now()`;
export const NEEDS_REBOOT = sql`coalesce(n.forced_boot = n.boot_id, false)`;
export const STATUS = sql`CASE
  WHEN NOT ${ONLINE} THEN 'offline'
  WHEN n.conflict IS NOT NULL THEN 'conflict'
  WHEN n.forced_boot = n.boot_id AND n.status IN ('patched', 'unpatched') THEN 'needs_reboot'
  ELSE n.status END`;

/** A `NodeFacts`. */
export const NODE_FACTS = sql`json_build_object(
  'id', n.id, 'name', n.name, 'labels', n.labels, 'kernel', n.kernel, 'deleted', n.deleted_at IS NOT NULL,
  'conflict', n.conflict IS NOT NULL, 'needsReboot', ${NEEDS_REBOOT}, 'inForce', n.in_force,
  'lastSeenAt', ${epochMs(sql`n.last_seen_at`)}, 'onlineUntil', ${epochMs(sql`n.online_until`)},
  'acceptedOrder', n.accepted_order, 'acceptedBoot', n.accepted_boot, 'report', r.brief)`;

export function matching(selector: Labels): Sql {
  return sql`n.deleted_at IS NULL AND n.labels @> ${jsonb(selector)}`;
}

export async function selectNodes(db: Queryable, selector: Labels): Promise<NodeFacts[]> {
  const nodes: NodeFacts[] = [];
  for (;;) {
    const after = nodes.at(-1)?.id ?? '00000000-0000-0000-0000-000000000000';
    const rows = await selectRows<{ node: NodeFacts }>(
      db,
      sql`SELECT ${NODE_FACTS} AS node
          FROM (SELECT * FROM nodes n WHERE ${matching(selector)} AND n.id > ${after}::uuid ORDER BY n.id LIMIT ${PAGE}) n
          JOIN node_reports r ON r.node_id = n.id ORDER BY n.id`,
    );
    for (const { node } of rows) nodes.push(node);
    if (rows.length < PAGE) return nodes;
  }
}

/** The rollout that a node with these labels comes to: the newest live one that selects it. */
export function rolloutFor(labels: Sql): Sql {
  return sql`(SELECT live.id FROM rollouts live
    WHERE live.state IN ('running', 'paused', 'succeeded') AND ${labels} @> live.selector
    ORDER BY live.created_at DESC LIMIT 1)`;
}
