// Stands in for store/outbox/node-changes.ts.
import type { Tables, WorldNode } from './tables.js';

export function bumpGeneration(db: Tables, node: WorldNode): void {
  node.generation = Math.max(node.generation + 1, Math.round(db.now()));
  db.onOrder(node);
}
