// Stands in for store/nodes/facts.ts.
import { isGoingForward } from '../../../planner/nodes-to-load.js';
import type { Labels } from '../../../protocol/text.js';
import type { Tables, WorldNode } from './tables.js';

function selects(selector: Labels, labels: Labels): boolean {
  return Object.entries(selector).every(([key, value]) => labels[key] === value);
}

export function selectNodes(db: Tables, selector: Labels): WorldNode[] {
  return [...db.nodes.values()].filter(({ facts }) => !facts.deleted && selects(selector, facts.labels));
}

export function rolloutFor(db: Tables, labels: Labels): string | null {
  const newest = [...db.rollouts.values()].findLast(
    ({ record, selector }) => isGoingForward(record) && selects(selector, labels),
  );
  return newest?.record.id ?? null;
}
