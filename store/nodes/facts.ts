import * as z from 'zod';
import { NodeFacts } from '../../planner/node-facts.js';
import { Refusal } from '../../protocol/problem.js';
import { FORWARD_STATES, TRANSITION_STATUSES } from '../../protocol/states.js';
import type { Labels } from '../../protocol/text.js';
import type { Queryable } from '../db/database.js';
import { epochMs, jsonb, oneOf, type Sql, sql } from '../db/sql.js';
import { parseRows } from '../db/stored-json.js';

// SQL about a node that several queries share. `n` is its row in nodes, and `r` in node_reports.

const PAGE = 5000;

export const ONLINE = sql`n.online_until > now()`;
export const NEEDS_REBOOT = sql`coalesce(n.forced_boot = n.boot_id, false)`;
export const STATUS = sql`CASE
  WHEN NOT ${ONLINE} THEN 'offline'
  WHEN n.conflict IS NOT NULL THEN 'conflict'
  WHEN n.forced_boot = n.boot_id AND n.status IN ('patched', 'unpatched') THEN 'needs_reboot'
  ELSE n.status END`;

export const IN_TRANSITION = oneOf(sql`n.status`, TRANSITION_STATUSES);

/** A `NodeFacts`. */
export const NODE_FACTS = sql`json_build_object(
  'id', n.id, 'name', n.name, 'labels', n.labels, 'kernel', n.kernel,
  'deleted', n.deleted_at IS NOT NULL, 'conflict', n.conflict IS NOT NULL, 'needsReboot', ${NEEDS_REBOOT},
  'lastSeenAt', ${epochMs(sql`n.last_seen_at`)}, 'onlineUntil', ${epochMs(sql`n.online_until`)},
  'acceptedOrder', n.accepted_order, 'acceptedBoot', n.accepted_boot,
  'inForce', n.in_force, 'report', r.brief)`;

const FactsRow = z.object({ node: NodeFacts });

export function matching(selector: Labels): Sql {
  return sql`n.deleted_at IS NULL AND n.labels @> ${jsonb(selector)}`;
}

/** Refuses a selector that matches nothing, which is more often a typing mistake than meant. */
export async function selectNodes(db: Queryable, selector: Labels): Promise<NodeFacts[]> {
  const nodes: NodeFacts[] = [];
  let rows: { node: NodeFacts }[];
  do {
    const after = nodes.at(-1)?.id ?? '00000000-0000-0000-0000-000000000000';
    rows = await parseRows(
      db,
      FactsRow,
      "a node's report",
      sql`SELECT ${NODE_FACTS} AS node
          FROM (
            SELECT * FROM nodes n
            WHERE ${matching(selector)} AND n.id > ${after}::uuid
            ORDER BY n.id LIMIT ${PAGE}) n
          JOIN node_reports r ON r.node_id = n.id
          ORDER BY n.id`,
    );
    for (const { node } of rows) nodes.push(node);
  } while (rows.length === PAGE);
  if (nodes.length > 0) return nodes;
  throw new Refusal(422, 'no-nodes', `No node matches the selector ${JSON.stringify(selector)}.`);
}

/** The rollout that a node with these labels comes to: the newest live one that selects it. */
export function rolloutFor(labels: Sql): Sql {
  return sql`(SELECT live.id FROM rollouts live
    WHERE ${oneOf(sql`live.state`, FORWARD_STATES)} AND ${labels} @> live.selector
    ORDER BY live.created_at DESC LIMIT 1)`;
}
