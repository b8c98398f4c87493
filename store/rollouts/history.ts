import { factsOf } from '../../planner/rollout-state.js';
import type { GrantedNode } from '../../planner/stack/grants.js';
import { History, selects } from '../../planner/stack/history.js';
import { presentOn } from '../../planner/stack/node-facts.js';
import { FORWARD_STATES } from '../../protocol/states.js';
import type { Queryable } from '../db/database.js';
import { loadPatches } from '../patches/facts.js';
import { toRecord } from './row.js';

/** The rollouts that have a say on these nodes, with their patches and those that the nodes run. */
export async function loadHistory(
  db: Queryable,
  nodes: readonly GrantedNode[],
  also: { rollouts?: string[]; patches?: string[] } = {},
): Promise<History> {
  const ids = new Set(also.rollouts);
  const names = new Set(also.patches);
  for (const { node, grants, order } of nodes) {
    for (const id of Object.keys(grants)) ids.add(id);
    if (order?.rollout) ids.add(order.rollout);
    for (const name of presentOn(node.report)) names.add(name);
  }
  const where = { OR: [{ id: { in: [...ids] } }, { state: { in: [...FORWARD_STATES] } }] };
  const rows = nodes.length + ids.size > 0 ? await db.rollout.findMany({ where }) : [];
  const rollouts = rows
    .map((row) => factsOf(toRecord(row)))
    .filter((rollout) => ids.has(rollout.id) || nodes.some(({ node }) => selects(rollout, node)));
  return new History(rollouts, await loadPatches(db, [...names, ...rollouts.map(({ patch }) => patch)]));
}
