// Stands in for store/rollouts/members.ts.
import type { MemberRecord } from '../../../planner/snapshot.js';
import type { Tables, WorldRollout } from './tables.js';

export function writeMembers(
  db: Tables,
  rollout: WorldRollout,
  members: Iterable<[string, MemberRecord]>,
): void {
  for (const [id, member] of members) {
    const { owner } = db.nodes.get(id)!;
    if (!rollout.members.has(id)) rollout.previousOwners.set(id, owner === rollout.record.id ? null : owner);
    rollout.members.set(id, member);
  }
}

export function memberIds({ members }: WorldRollout, where: (member: MemberRecord) => boolean): string[] {
  return [...members].filter(([, member]) => where(member)).map(([id]) => id);
}
