// Stands in for store/rollouts/create.ts.
import { isWatched } from '../../../planner/member-counts.js';
import { openRollout } from '../../../planner/waves.js';
import type { Policy } from '../../../protocol/policy.js';
import { Refusal } from '../../../protocol/problem.js';
import { ACTIVE_STATES } from '../../../protocol/states.js';
import type { Labels } from '../../../protocol/text.js';
import { selectNodes } from './facts.js';
import { reconsider } from './inbox.js';
import { writeMembers } from './members.js';
import { bumpGeneration } from './node-changes.js';
import type { Tables, WorldNode, WorldRollout } from './tables.js';

function refuseContention(db: Tables, fleet: WorldNode[]): void {
  for (const { record } of db.rollouts.values()) {
    if (ACTIVE_STATES.includes(record.state) && fleet.some(({ owner }) => owner === record.id))
      throw new Refusal(409, 'contention', `Rollout ${record.id} holds some of these nodes.`);
  }
}

function takeOverNode(db: Tables, node: WorldNode, rolloutId: string): void {
  const earlier = db.rollouts.get(node.owner ?? '')?.members.get(node.facts.id);
  if (earlier && earlier.phase !== 'released') {
    const { state } = earlier;
    if (state === 'pending' || state === 'deferred' || isWatched(state)) reconsider(db, [node.facts.id]);
  }
  if (node.watched) {
    node.order = { ...node.order!, mode: 'stop' };
    bumpGeneration(db, node);
  }
  node.owner = rolloutId;
  node.watched = false;
}

export function createRollout(db: Tables, patch: string, policy: Policy, selector: Labels): WorldRollout {
  const fleet = selectNodes(db, selector);
  refuseContention(db, fleet);
  if (fleet.length === 0) throw new Refusal(422, 'no-nodes', 'No node matches the selector.');
  const id = `rollout-${db.rollouts.size + 1}`;
  const facts = fleet.map((node) => node.facts);
  const { rollout: record, members } = openRollout(id, db.patches.get(patch)!, policy, facts, db.now());
  const rollout: WorldRollout = {
    record,
    selector,
    members: new Map(),
    previousOwners: new Map(),
    inbox: [],
  };
  db.rollouts.set(id, rollout);
  writeMembers(
    db,
    rollout,
    members.map(({ node, member }) => [node.id, member]),
  );
  for (const node of fleet) takeOverNode(db, node, id);
  return rollout;
}
