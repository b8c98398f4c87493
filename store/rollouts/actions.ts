import { takeAction } from '../../planner/actions.js';
import type { Patch } from '../../protocol/patch.js';
import { notFound, Refusal } from '../../protocol/problem.js';
import type { Rollout, RolloutAction } from '../../protocol/rollout.js';
import { FORWARD_STATES } from '../../protocol/states.js';
import { type Database, databaseNow, type Queryable } from '../db/database.js';
import { takeDispatchLock } from '../db/locks.js';
import { selectRows, sql } from '../db/sql.js';
import { hintWorkers } from '../outbox/due-rollouts.js';
import { type Attribution, recordEvents } from '../outbox/events.js';
import { reconsider } from '../outbox/inbox.js';
import { bumpGenerations } from '../outbox/node-changes.js';
import { findPatch, toPatch } from '../patches/patches.js';
import { lockRollout, toColumns, toRecord, toRollout } from './row.js';

/** Rolling back a rollout that has lost all its nodes would report success and undo nothing. */
async function refuseIfTakenOver(tx: Queryable, id: string): Promise<void> {
  const [owner] = await selectRows<{ id: string | null }>(
    tx,
    sql`SELECT o.rollout_id AS id FROM rollout_nodes m JOIN node_orders o ON o.node_id = m.node_id
        WHERE m.rollout_id = ${id}::uuid AND m.phase = 'forward' ORDER BY o.rollout_id = m.rollout_id DESC NULLS LAST LIMIT 1`,
  );
  if (!owner?.id || owner.id === id) return;
  throw new Refusal(
    409,
    'taken-over',
    `Rollout ${owner.id} has taken over these nodes. Roll that one back first.`,
  );
}

async function act(
  tx: Queryable,
  id: string,
  action: RolloutAction,
  { actor, reason = null }: Attribution,
): Promise<Rollout> {
  const row = await lockRollout(tx, id);
  if (!row) throw notFound('rollout', id);
  const outcome = takeAction(toRecord(row), action, { actor, reason, now: await databaseNow(tx) });
  if (outcome === null) return toRollout(row);
  if (action === 'rollback') {
    await refuseIfTakenOver(tx, row.id);
    await reconsider(
      tx,
      sql`SELECT node_id FROM rollout_nodes WHERE rollout_id = ${id}::uuid AND cause = 'aborted'`,
    );
  }
  if (action === 'retry') {
    await reconsider(
      tx,
      sql`SELECT node_id FROM rollout_nodes
          WHERE rollout_id = ${id}::uuid AND state IN ('failed', 'skipped') AND order_id IS NOT NULL`,
    );
  }
  await recordEvents(tx, [{ ...outcome.event, actor, rollout: id, patch: row.patchName }]);
  await hintWorkers(tx);
  return toRollout(await tx.rollout.update({ where: { id }, data: toColumns(outcome.rollout) }));
}

export async function actOnRollout(
  db: Database,
  id: string,
  action: RolloutAction,
  by: Attribution,
): Promise<Rollout> {
  return db.transaction(async (tx) => {
    await takeDispatchLock(tx, 'shared');
    return act(tx, id, action, by);
  });
}

/** Its rollouts are aborted, so they can still be rolled back. Nodes keep it until then, but never load it again. */
export async function withdrawPatch(
  db: Database,
  name: string,
  { actor, reason = null }: Attribution,
): Promise<Patch> {
  return db.transaction(async (tx) => {
    await takeDispatchLock(tx, 'alone');
    const patch = await findPatch(tx, name);
    if (patch.withdrawnAt) return toPatch(patch);
    await tx.patch.update({
      where: { name },
      data: { withdrawnAt: new Date(), withdrawnReason: reason },
    });
    await recordEvents(tx, [
      { type: 'patch.withdrawn', actor, reason, message: `${name} was withdrawn`, patch: name },
    ]);
    const where = { patchName: name, state: { in: [...FORWARD_STATES] } };
    const why = `the patch was withdrawn${reason === null ? '.' : `: ${reason}`}`;
    for (const { id } of await tx.rollout.findMany({ where, select: { id: true } })) {
      await act(tx, id, 'abort', { actor, reason: why });
    }
    await bumpGenerations(
      tx,
      sql`SELECT n.id FROM nodes n JOIN node_orders held ON held.node_id = n.id
          WHERE ${name} = ANY (n.in_force) OR ${name} = ANY (held.patches)`,
    );
    return toPatch(await findPatch(tx, name));
  });
}
