import { countsOf, type MemberCounts } from '../../planner/member-counts.js';
import type { OrderChange, Plan } from '../../planner/snapshot.js';
import { addToTally, emptyTally, KernelKind, type Tally } from '../../protocol/kernel-kind.js';
import type { MemberState } from '../../protocol/rollout.js';
import { LOADED_MEMBERS } from '../../protocol/states.js';
import type { Queryable } from '../db/database.js';
import { fromEpochMs, jsonb, sql, uuids } from '../db/sql.js';
import { rolloutFor } from '../nodes/facts.js';
import { recordEvents } from '../outbox/events.js';
import { reconsider } from '../outbox/inbox.js';
import { announceNodes, NEXT_GENERATION } from '../outbox/node-changes.js';
import { writeMembers } from './members.js';
import { toColumns } from './row.js';

async function writeOrders(tx: Queryable, orders: Map<string, OrderChange>): Promise<void> {
  if (orders.size === 0) return;
  const rows = [...orders].map(([node, { issue, mode, watched }]) => ({ node, mode, watched, ...issue }));
  await tx.$executeRaw`
    UPDATE node_orders o SET
      order_id = coalesce(x.id, o.order_id), patches = coalesce(x.patches, o.patches), terms = coalesce(x.terms, o.terms),
      release = coalesce(x.release, o.release), arch = coalesce(x.arch, o.arch), mode = coalesce(x.mode, o.mode),
      watched = coalesce(x.watched, o.watched), action = CASE WHEN x.id IS NULL THEN o.action END,
      generation = CASE WHEN x.mode IS NULL THEN o.generation ELSE ${NEXT_GENERATION} END
    FROM json_to_recordset(${JSON.stringify(rows)}::json)
      AS x(node uuid, id bigint, patches text[], terms jsonb, release text, arch text, mode text, watched boolean)
    WHERE o.node_id = x.node`;
  await announceNodes(tx, [...orders.keys()]);
}

/** Each node goes to the rollout that had it before, or else to the one that it would come to as a new node. */
async function releaseNodes(tx: Queryable, rolloutId: string, ids: string[]): Promise<void> {
  if (ids.length === 0) return;
  await tx.$executeRaw`
    UPDATE node_orders o SET rollout_id = coalesce(
      (SELECT m.previous_rollout_id FROM rollout_nodes m WHERE m.node_id = o.node_id AND m.rollout_id = ${rolloutId}::uuid),
      (SELECT ${rolloutFor(sql`n.labels`)} FROM nodes n WHERE n.id = o.node_id))
    WHERE o.node_id = ANY (${uuids(ids)})`;
  await reconsider(tx, sql`SELECT unnest(${uuids(ids)})`);
}

function tallyOf(memberCounts: MemberCounts, states: readonly MemberState[]): Tally {
  const tally = emptyTally();
  for (const kernel of KernelKind.options) {
    const counts = countsOf(memberCounts, [kernel]);
    for (const state of states) addToTally(tally, kernel, counts[state]);
  }
  return tally;
}

/** One point for each second in which anything moved. */
async function writeSample(
  tx: Queryable,
  { rollout: { id, memberCounts } }: Plan,
  now: number,
): Promise<void> {
  await tx.$executeRaw`
    INSERT INTO rollout_samples (rollout_id, at, patched, failed)
    VALUES (${id}::uuid, ${fromEpochMs(Math.ceil(now / 1000) * 1000)},
            ${jsonb(tallyOf(memberCounts, LOADED_MEMBERS))}, ${jsonb(tallyOf(memberCounts, ['failed']))})
    ON CONFLICT (rollout_id, at) DO UPDATE SET patched = excluded.patched, failed = excluded.failed`;
}

/** State, its audit events and the next deadline commit together. */
export async function applyPlan(tx: Queryable, plan: Plan, now: number): Promise<void> {
  const { id, patch } = plan.rollout;
  // First, so that a released node cannot come back to this rollout by its old state.
  await tx.rollout.updateMany({ where: { id }, data: toColumns(plan.rollout) });
  await writeMembers(tx, id, [...plan.members]);
  await writeOrders(tx, plan.orders);
  await releaseNodes(tx, id, plan.released);
  await recordEvents(
    tx,
    plan.events.map((event) => ({ ...event, actor: 'planner', rollout: id, patch })),
  );
  if (plan.members.size > 0) await writeSample(tx, plan, now);
}
