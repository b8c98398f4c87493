// Stands in for store/rollouts/row.ts.
import type { RolloutRecord } from '../../../planner/rollout-record.js';
import { stopsGoingBack, stopsLeading } from '../../../planner/rollout-state.js';
import { QUEUED_MEMBERS } from '../../../protocol/states.js';
import { reconsider } from './inbox.js';
import type { Tables, WorldRollout } from './tables.js';

export function writeRollout(db: Tables, rollout: WorldRollout, after: RolloutRecord): void {
  const before = rollout.record;
  rollout.record = after;
  if (stopsGoingBack(before, after)) {
    const holders = [...db.nodes].flatMap(([id, { grants }]) => (after.id in grants ? id : []));
    reconsider(db, holders, 'open', rollout);
  }
  if (!stopsLeading(before, after)) return;
  const waiting = [...rollout.members].flatMap(([id, { status }]) =>
    QUEUED_MEMBERS.includes(status.state) || status.state === 'applying' ? id : [],
  );
  reconsider(db, [...new Set([...waiting, ...rollout.inbox])], 'all', rollout);
}
