// Stands in for store/rollouts/actions.ts and store/nodes/actions.ts.
import { takeAction } from '../../../planner/actions.js';
import { Refusal } from '../../../protocol/problem.js';
import type { RolloutAction } from '../../../protocol/rollout.js';
import { reconsider } from './inbox.js';
import { memberIds } from './members.js';
import type { Tables, WorldRollout } from './tables.js';

export const ACTOR = 'token:test';

function refuseIfTakenOver(db: Tables, rollout: WorldRollout): void {
  const owners = memberIds(rollout, ({ phase }) => phase === 'forward').flatMap(
    (id) => db.nodes.get(id)!.owner ?? [],
  );
  if (owners.length > 0 && !owners.includes(rollout.record.id))
    throw new Refusal(409, 'taken-over', `Rollout ${owners[0]} has taken over these nodes.`);
}

export function actOnRollout(db: Tables, rollout: WorldRollout, action: RolloutAction): void {
  const outcome = takeAction(rollout.record, action, { actor: ACTOR, reason: null, now: db.now() });
  if (!outcome) return;
  if (action === 'rollback') {
    refuseIfTakenOver(db, rollout);
    reconsider(
      db,
      memberIds(rollout, ({ cause }) => cause === 'aborted'),
    );
  }
  if (action === 'retry') {
    reconsider(
      db,
      memberIds(
        rollout,
        ({ state, orderId }) => (state === 'failed' || state === 'skipped') && orderId !== null,
      ),
    );
  }
  rollout.record = outcome.rollout;
  db.events.push({ ...outcome.event, at: db.now(), rollout: rollout.record.id });
}

export function deleteNode(db: Tables, id: string): void {
  db.nodes.get(id)!.facts.deleted = true;
  reconsider(db, [id]);
}
