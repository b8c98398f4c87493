import * as z from 'zod';
import { NodeFacts } from '../../planner/node-facts.js';
import { BATCH, nodesToLoad, type NodesToLoad } from '../../planner/nodes-to-load.js';
import { silenceSpan } from '../../planner/silence.js';
import type {
  Losses,
  PatchFacts,
  RolloutRecord,
  Snapshot,
  NodeInput,
  Witnesses,
} from '../../planner/snapshot.js';
import { DISPATCHING_STATES, IN_FLIGHT_MEMBERS, WATCHED_MEMBERS } from '../../protocol/states.js';
import { databaseNow, type Queryable } from '../db/database.js';
import { allOf, epochMs, fromEpochMs, oneOf, selectRows, type Sql, sql, unionOf, uuids } from '../db/sql.js';
import { parseRows } from '../db/stored-json.js';
import { NODE_FACTS } from '../nodes/facts.js';
import { drainInbox } from '../outbox/inbox.js';
import { isControlPlaneUp } from '../sync/presence.js';
import { MEMBER_RECORD } from './members.js';

async function inFlightBySpread(tx: Queryable, { id, policy }: RolloutRecord): Promise<Map<string, number>> {
  if (!policy.spreadBy) return new Map();
  const rows = await selectRows<{ spread: string; nodes: number }>(
    tx,
    sql`SELECT spread, count(*) AS nodes FROM rollout_nodes
        WHERE rollout_id = ${id}::uuid AND ${oneOf(sql`state`, IN_FLIGHT_MEMBERS)}
        GROUP BY spread`,
  );
  return new Map(rows.map(({ spread, nodes }) => [spread, nodes]));
}

/** One query for the ids of each kind of node that the inquiry asks for. */
function queriesFor(
  { deadlineCheck, mode, states, queue, untouched }: NodesToLoad,
  rollout: RolloutRecord,
  now: number,
): Sql[] {
  const members = (where: Sql, rest: Sql = sql`LIMIT ${BATCH}`): Sql =>
    sql`SELECT m.node_id FROM rollout_nodes m WHERE m.rollout_id = ${rollout.id}::uuid AND ${where} ${rest}`;
  const order = (where: Sql): Sql => sql`(SELECT ${where} FROM node_orders o WHERE o.node_id = m.node_id)`;
  const queries: Sql[] = [];
  if (deadlineCheck) {
    const soaked = sql`m.soak_until + ${rollout.pausedMs}::float8 * interval '1 ms' <= n.last_seen_at`;
    const due = sql`n.online_until <= ${fromEpochMs(now)} OR (${DISPATCHING_STATES.includes(rollout.state)} AND ${soaked})`;
    queries.push(
      members(
        sql`${oneOf(sql`m.state`, WATCHED_MEMBERS)} AND (SELECT ${due} FROM nodes n WHERE n.id = m.node_id)`,
      ),
    );
  }
  if (mode) queries.push(members(sql`m.state = 'applying' AND ${order(sql`o.mode <> ${mode}`)}`));
  if (states.length > 0) queries.push(members(oneOf(sql`m.state`, states)));
  if (untouched) queries.push(members(sql`m.phase = 'untouched'`));
  if (queue) {
    const pending = queue.of === 'pending';
    const where = allOf(
      pending
        ? sql`m.state = 'pending'`
        : sql`m.phase = 'forward' AND ${order(sql`o.rollout_id = m.rollout_id`)}`,
      queue.full.length > 0 && sql`m.spread <> ALL (${queue.full}::text[])`,
    );
    queries.push(
      members(where, sql`ORDER BY ${pending ? sql`m.wave, m.rank` : sql`m.rank`} LIMIT ${queue.limit}`),
    );
  }
  return queries;
}

/** A member and an order are columns of their own, and hold no JSON. */
const NodeRow = z.object({
  node: NodeFacts,
  member: z.custom<NodeInput['member']>(),
  order: z.custom<NodeInput['order']>(),
  owned: z.boolean(),
  watched: z.boolean(),
});

function loadSubjects(tx: Queryable, rolloutId: string, ids: Sql): Promise<NodeInput[]> {
  // OFFSET 0 keeps each lookup on its primary key, whatever the statistics say.
  return parseRows(
    tx,
    NodeRow,
    "a node's report",
    sql`SELECT s.* FROM (${ids}) AS wanted(id), LATERAL (
          SELECT ${NODE_FACTS} AS node, ${MEMBER_RECORD} AS member, o.watched,
            coalesce(o.rollout_id = ${rolloutId}::uuid, false) AS owned,
            CASE WHEN o.order_id IS NOT NULL THEN
              json_build_object('id', o.order_id, 'mode', o.mode, 'release', o.release, 'arch', o.arch) END AS "order"
          FROM nodes n JOIN node_reports r ON r.node_id = wanted.id JOIN node_orders o ON o.node_id = wanted.id
          LEFT JOIN (SELECT * FROM rollout_nodes WHERE node_id = wanted.id OFFSET 0) m ON m.rollout_id = ${rolloutId}::uuid
          WHERE n.id = wanted.id OFFSET 0) s`,
  );
}

/** A node that has not accepted its order is as untouched as one that has none. */
async function loadWitnesses(
  tx: Queryable,
  rolloutId: string,
  now: number,
  span: { from: number; to: number },
): Promise<Witnesses> {
  const online = sql`n.online_until > ${fromEpochMs(now)}`;
  const groups = await selectRows<
    Losses & { patched: boolean; selected: boolean; heardSince: number | null }
  >(
    tx,
    sql`SELECT m.state IS NOT DISTINCT FROM 'patched' AS patched,
               o.rollout_id IS NOT DISTINCT FROM ${rolloutId}::uuid AS selected, count(*) AS total,
               count(*) FILTER (WHERE NOT ${online} AND n.last_seen_at < ${fromEpochMs(span.to)}) AS lost,
               ${epochMs(sql`min(n.last_seen_at) FILTER (WHERE ${online})`)} AS "heardSince"
        FROM nodes n JOIN node_orders o ON o.node_id = n.id
        LEFT JOIN rollout_nodes m ON m.node_id = n.id AND m.rollout_id = ${rolloutId}::uuid AND m.phase <> 'untouched'
        WHERE n.deleted_at IS NULL AND n.online_until > ${fromEpochMs(span.from)} AND CASE
          WHEN o.watched THEN n.accepted_order < o.order_id
          ELSE m.node_id IS NULL OR m.state IN ('patched', 'deferred', 'skipped') END
        GROUP BY 1, 2`,
  );
  const sum = (matches: (group: (typeof groups)[number]) => boolean): Losses =>
    groups
      .filter(matches)
      .reduce((a, b) => ({ total: a.total + b.total, lost: a.lost + b.lost }), { total: 0, lost: 0 });
  const heard = groups.flatMap(({ heardSince }) => heardSince ?? []);
  const heardSince = heard.length > 0 ? Math.min(...heard) : null;
  return {
    untouched: sum(({ patched }) => !patched),
    selected: sum(({ patched, selected }) => selected && !patched),
    patched: sum(({ patched }) => patched),
    heardSince,
  };
}

async function isDeserted(tx: Queryable, { id, waiting }: RolloutRecord): Promise<boolean> {
  if (waiting?.for !== 'nodes') return false;
  const where = { rolloutId: id, node: { deletedAt: null } };
  return (await tx.nodeOrder.findFirst({ where, select: { nodeId: true } })) === null;
}

/** Empties part of the inbox, so the plan must be applied in the same transaction. */
export async function loadSnapshot(
  tx: Queryable,
  rollout: RolloutRecord,
  patch: PatchFacts,
): Promise<Snapshot> {
  const now = await databaseNow(tx);
  // Asked before the nodes are read: if it is up, any fresh grace has been given already.
  const controlPlaneUp = await isControlPlaneUp(tx);
  const { ids, backlog } = await drainInbox(tx, rollout.id, BATCH);
  const spread = await inFlightBySpread(tx, rollout);
  const queries = queriesFor(nodesToLoad(rollout, now, ids.length, spread), rollout, now);
  if (ids.length > 0) queries.push(sql`SELECT unnest(${uuids(ids)})`);
  const subjects = queries.length > 0 ? await loadSubjects(tx, rollout.id, unionOf(queries)) : [];
  const span = now >= rollout.checkAt && rollout.state !== 'paused' ? silenceSpan(subjects, now) : null;
  const witnesses = span && (await loadWitnesses(tx, rollout.id, now, span));
  const deserted = await isDeserted(tx, rollout);
  return {
    now,
    rollout,
    patch,
    controlPlaneUp,
    subjects,
    backlog,
    deserted,
    inFlightBySpread: spread,
    witnesses,
  };
}
