// Stands in for store/outbox/inbox.ts.
import type { Tables, WorldRollout } from './tables.js';

export function reconsider(db: Tables, ids: string[]): void {
  for (const id of ids) db.rollouts.get(db.nodes.get(id)!.owner ?? '')?.inbox.push(id);
}

/** A full batch counts as a backlog, even if nothing is left behind it. */
export function drainInbox({ inbox }: WorldRollout, limit: number): { ids: string[]; backlog: boolean } {
  const taken = inbox.splice(0, limit);
  return { ids: [...new Set(taken)], backlog: taken.length === limit };
}
