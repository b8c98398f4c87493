import type { MemberRecord } from '../../planner/snapshot.js';
import type { Queryable } from '../db/database.js';
import { chunksOf, epochMs, fromEpochMs, sql } from '../db/sql.js';

const WRITE_BATCH = 5000;

/** A `MemberRecord` from the row `m`, or null. */
export const MEMBER_RECORD = sql`CASE WHEN m.node_id IS NOT NULL THEN json_build_object(
  'rank', m.rank, 'wave', m.wave, 'spread', m.spread, 'state', m.state, 'phase', m.phase, 'cause', m.cause,
  'reason', m.reason, 'previous', m.previous, 'orderId', m.order_id,
  'soakUntil', ${epochMs(sql`m.soak_until`)}, 'updatedAt', ${epochMs(sql`m.updated_at`)}) END`;

/** A new member remembers which rollout had its node until now, unless that is already this one. */
export async function writeMembers(
  tx: Queryable,
  rolloutId: string,
  members: [string, MemberRecord][],
): Promise<void> {
  for (const chunk of chunksOf(members, WRITE_BATCH)) {
    const rows = JSON.stringify(chunk.map(([id, member]) => ({ id, ...member })));
    await tx.$executeRaw`
      INSERT INTO rollout_nodes (node_id, rollout_id, rank, wave, spread, state, phase, cause, reason, previous, order_id,
                                 soak_until, updated_at, previous_rollout_id)
      SELECT x.id, ${rolloutId}::uuid, rank, wave, spread, state, phase, cause, reason, previous, "orderId",
             ${fromEpochMs(sql`"soakUntil"`)}, ${fromEpochMs(sql`"updatedAt"`)},
             (SELECT nullif(o.rollout_id, ${rolloutId}::uuid) FROM node_orders o WHERE o.node_id = x.id)
      FROM json_to_recordset(${rows}::json) AS x(id uuid, rank int, wave int, spread text, state text, phase text,
        cause text, reason text, previous text[], "orderId" bigint, "soakUntil" float8, "updatedAt" float8)
      ON CONFLICT (node_id, rollout_id) DO UPDATE SET
        wave = excluded.wave, state = excluded.state, phase = excluded.phase, cause = excluded.cause, reason = excluded.reason,
        previous = excluded.previous, order_id = excluded.order_id, soak_until = excluded.soak_until, updated_at = excluded.updated_at`;
  }
}
