import { hash, randomUUID } from 'node:crypto';
import { dryRunOf } from '../../planner/dry-run.js';
import { nodes } from '../../planner/member-counts.js';
import { type Opening, openRollout } from '../../planner/waves.js';
import { Policy } from '../../protocol/policy.js';
import { Refusal } from '../../protocol/problem.js';
import type { DryRun, Rollout, RolloutInput } from '../../protocol/rollout.js';
import { ACTIVE_STATES, QUEUED_MEMBERS, WATCHED_MEMBERS } from '../../protocol/states.js';
import { type Database, databaseNow, type Queryable } from '../db/database.js';
import { takeDispatchLock } from '../db/locks.js';
import { oneOf, selectRows, selectRowsWith, sql } from '../db/sql.js';
import { matching, selectNodes } from '../nodes/facts.js';
import { hintWorkers } from '../outbox/due-rollouts.js';
import { recordEvents } from '../outbox/events.js';
import { announceNodes, NEXT_GENERATION } from '../outbox/node-changes.js';
import { findPatch, refuseWithdrawn, loadPatchFacts } from '../patches/patches.js';
import { writeMembers } from './members.js';
import { getPolicy } from './policies.js';
import { toColumns, toRollout } from './row.js';

/** Past this, PostgreSQL must learn that the new rollout is large before it plans queries on it. */
const ANALYZE_ABOVE = 500;

async function refuseContention(db: Queryable, { selector }: RolloutInput): Promise<void> {
  const [rival] = await selectRows<{ id: string; patch: string; state: string; shared: number }>(
    db,
    sql`SELECT r.id, r.patch, r.state, count(*) AS shared
        FROM rollouts r JOIN node_orders o ON o.rollout_id = r.id JOIN nodes n ON n.id = o.node_id
        WHERE ${oneOf(sql`r.state`, ACTIVE_STATES)} AND ${matching(selector)}
        GROUP BY r.id ORDER BY r.created_at LIMIT 1`,
  );
  if (!rival) return;
  const detail = `Rollout ${rival.id} of ${rival.patch} is ${rival.state.replace('_', ' ')} and holds ${nodes(rival.shared)} of these. Let it end, or abort it.`;
  throw new Refusal(409, 'contention', detail);
}

async function open(db: Queryable, input: RolloutInput): Promise<Opening & { now: number }> {
  const patch = await findPatch(db, input.patch);
  refuseWithdrawn(patch);
  const policy =
    typeof input.policy === 'string'
      ? (await getPolicy(db, input.policy)).policy
      : (input.policy ?? Policy.parse({}));
  await refuseContention(db, input);
  const now = await databaseNow(db);
  const fleet = await selectNodes(db, input.selector);

  return { ...openRollout(randomUUID(), await loadPatchFacts(db, patch), policy, fleet, now), now };
}

export async function dryRunRollout(db: Database, input: RolloutInput): Promise<DryRun> {
  return dryRunOf(await open(db.prisma, input));
}

/** An earlier rollout that is standing loses these nodes, and stops what it had begun on them. */
async function takeOverNodes(tx: Queryable, id: string): Promise<void> {
  const busy = sql`
    SELECT earlier.node_id, earlier.rollout_id, ${oneOf(sql`earlier.state`, WATCHED_MEMBERS)} AS watched
    FROM rollout_nodes m
    JOIN rollout_nodes earlier ON earlier.node_id = m.node_id AND earlier.rollout_id = m.previous_rollout_id
    WHERE m.rollout_id = ${id}::uuid AND earlier.phase <> 'released'
      AND ${oneOf(sql`earlier.state`, [...QUEUED_MEMBERS, ...WATCHED_MEMBERS])}`;
  const told = sql`INSERT INTO rollout_inbox (rollout_id, node_id) SELECT rollout_id, node_id FROM busy`;
  const taken = sql`
    UPDATE node_orders o SET
      rollout_id = m.rollout_id, watched = false,
      mode = CASE WHEN o.watched THEN 'stop' ELSE o.mode END,
      generation = CASE WHEN o.watched THEN ${NEXT_GENERATION} ELSE o.generation END
    FROM rollout_nodes m
    WHERE m.rollout_id = ${id}::uuid AND m.node_id = o.node_id`;
  const stopped = await selectRowsWith<{ node_id: string }>(
    tx,
    { busy, told, taken },
    sql`SELECT node_id FROM busy WHERE watched`,
  );
  await announceNodes(
    tx,
    stopped.map((row) => row.node_id),
  );
}

function hashOf({ selector, ...rest }: RolloutInput): string {
  return hash('sha256', JSON.stringify([Object.entries(selector).sort(), rest]));
}

export async function createRollout(
  db: Database,
  input: RolloutInput,
  actor: string,
  idempotencyKey: string | null,
): Promise<Rollout> {
  const requestHash = hashOf(input);
  return db.transaction(async (tx) => {
    await takeDispatchLock(tx, 'alone');
    const earlier =
      idempotencyKey === null ? null : await tx.rollout.findUnique({ where: { idempotencyKey } });
    if (earlier?.requestHash === requestHash) return toRollout(earlier);
    if (earlier) {
      throw new Refusal(
        422,
        'key-reused',
        `This Idempotency-Key started rollout ${earlier.id}, from another request.`,
      );
    }

    const { rollout, members, now } = await open(tx, input);
    const { id, patch, policy } = rollout;
    const { selector, reason } = input;
    const policyName = typeof input.policy === 'string' ? input.policy : null;
    const request = { selector, policy, policyName, idempotencyKey, requestHash };
    const row = await tx.rollout.create({
      data: {
        id,
        patchName: patch,
        ...request,
        createdBy: actor,
        createdAt: new Date(now),
        ...toColumns(rollout),
      },
    });
    await writeMembers(
      tx,
      id,
      members.map(({ node, member }) => [node.id, member]),
    );
    if (members.length > ANALYZE_ABOVE) {
      await tx.$executeRaw`ANALYZE (SKIP_LOCKED) rollout_nodes (rollout_id, state, phase, node_id)`;
    }
    await takeOverNodes(tx, id);
    const message = `A rollout of ${patch} to ${nodes(members.length)} was started`;
    const data = {
      selector,
      policy,
      waves: rollout.waveSizes,
      leftOut: dryRunOf({ rollout, members }).leftOut,
    };
    await recordEvents(tx, [{ type: 'rollout.created', actor, message, reason, rollout: id, patch, data }]);
    await hintWorkers(tx);
    return toRollout(row);
  });
}
