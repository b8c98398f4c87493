// Stands in for store/rollouts/apply-plan.ts.
import type { Plan } from '../../../planner/snapshot.js';
import { rolloutFor } from './facts.js';
import { reconsider } from './inbox.js';
import { writeMembers } from './members.js';
import { bumpGeneration } from './node-changes.js';
import type { Tables, WorldRollout } from './tables.js';

function writeOrders(db: Tables, orders: Plan['orders']): void {
  for (const [id, { issue, mode, watched }] of orders) {
    const node = db.nodes.get(id)!;
    node.watched = watched ?? node.watched;
    if (!mode) continue;
    node.order = { ...node.order!, ...issue, mode };
    bumpGeneration(db, node);
  }
}

function releaseNodes(db: Tables, { previousOwners }: WorldRollout, ids: string[]): void {
  for (const id of ids) {
    const node = db.nodes.get(id)!;
    node.owner = previousOwners.get(id) ?? rolloutFor(db, node.facts.labels);
  }
  reconsider(db, ids);
}

export function applyPlan(db: Tables, plan: Plan): void {
  const { id } = plan.rollout;
  const rollout = db.rollouts.get(id)!;
  rollout.record = plan.rollout;
  writeMembers(db, rollout, plan.members);
  writeOrders(db, plan.orders);
  releaseNodes(db, rollout, plan.released);
  for (const event of plan.events) db.events.push({ ...event, at: db.now(), rollout: id });
}
