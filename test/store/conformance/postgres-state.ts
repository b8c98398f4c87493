import type { PatchFacts } from '../../../planner/snapshot.js';
import type { Database, Queryable } from '../../../store/db/database.js';
import { epochMs, selectRows, type Sql, sql } from '../../../store/db/sql.js';
import { NODE_FACTS } from '../../../store/nodes/facts.js';
import { dueRollouts } from '../../../store/outbox/due-rollouts.js';
import { findPatch, loadPatchFacts } from '../../../store/patches/patches.js';
import { MEMBER_RECORD } from '../../../store/rollouts/members.js';
import { toRecord } from '../../../store/rollouts/row.js';
import type { State } from './store.js';

const byKey = (key: Sql, value: Sql, from: Sql) =>
  sql`(SELECT coalesce(json_object_agg(${key}, ${value}), '{}') FROM ${from})`;

const NODES = byKey(
  sql`n.id`,
  sql`json_build_object(
    'facts', ${NODE_FACTS}, 'forcedBoot', n.forced_boot, 'owner', o.rollout_id,
    'generation', o.generation, 'watched', o.watched,
    'order', CASE WHEN o.order_id IS NOT NULL THEN json_build_object(
      'id', o.order_id, 'mode', o.mode, 'release', o.release, 'arch', o.arch,
      'patches', o.patches, 'terms', o.terms) END)`,
  sql`nodes n JOIN node_reports r ON r.node_id = n.id JOIN node_orders o ON o.node_id = n.id`,
);

const MEMBERS = sql`rollout_nodes m WHERE m.rollout_id = ro.id`;
const INBOX = sql`(SELECT node_id, count(*) FROM rollout_inbox WHERE rollout_id = ro.id GROUP BY node_id) i`;
const ROLLOUTS = byKey(
  sql`ro.id`,
  sql`json_build_object(
    'selector', ro.selector,
    'members', ${byKey(sql`m.node_id`, MEMBER_RECORD, MEMBERS)},
    'previousOwners', ${byKey(sql`m.node_id`, sql`m.previous_rollout_id`, MEMBERS)},
    'inbox', ${byKey(sql`i.node_id`, sql`i.count`, INBOX)})`,
  sql`rollouts ro`,
);

const EVENTS = sql`(
  SELECT coalesce(json_agg(e), '[]') FROM (
    SELECT type, message, reason, node_id AS node, rollout_id AS rollout, ${epochMs(sql`at`)} AS at
    FROM events WHERE rollout_id IS NOT NULL AND type <> 'rollout.created' ORDER BY id) e)`;

const ALIVE_UNTIL = sql`(SELECT ${epochMs(sql`alive_until`)} FROM control_plane)`;

/** The store hands on whole rows of `builds`, of which the planner reads three columns. */
export async function patchFactsOf(db: Queryable, name: string): Promise<PatchFacts> {
  const facts = await loadPatchFacts(db, await findPatch(db, name));
  return { ...facts, builds: facts.builds.map(({ release, arch, replace }) => ({ release, arch, replace })) };
}

/** The database in the shape of the stand-in's tables, but for the patches, which few steps change. */
export async function readState(db: Database): Promise<Omit<State, 'patches'>> {
  const [[state], rows, due] = await Promise.all([
    selectRows<any>(
      db.prisma,
      sql`SELECT ${NODES} AS nodes, ${ROLLOUTS} AS rollouts, ${EVENTS} AS events, ${ALIVE_UNTIL} AS "aliveUntil"`,
    ),
    db.prisma.rollout.findMany(),
    dueRollouts(db),
  ]);
  for (const row of rows) state.rollouts[row.id].record = toRecord(row);
  return { ...state, due: Object.fromEntries(due.map((id) => [id, true])) };
}
