// Stands in for store/rollouts/load-snapshot.ts.
import { holdsSlot, isWatched } from '../../../planner/member-counts.js';
import { nodesToLoad, type NodesToLoad } from '../../../planner/nodes-to-load.js';
import { silenceSpan } from '../../../planner/silence.js';
import type { Losses, NodeInput, Snapshot, Witnesses } from '../../../planner/snapshot.js';
import { drainInbox } from './inbox.js';
import { isControlPlaneUp } from './presence.js';
import type { Tables, WorldRollout } from './tables.js';

function inFlightBySpread({ record, members }: WorldRollout): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { state, spread } of record.policy.spreadBy ? members.values() : []) {
    if (holdsSlot(state)) counts.set(spread, (counts.get(spread) ?? 0) + 1);
  }
  return counts;
}

function idsFor(
  db: Tables,
  { record, members }: WorldRollout,
  { deadlineCheck, mode, states, queue, untouched }: NodesToLoad,
): string[] {
  const all = [...members].map(([id, member]) => ({ id, member, node: db.nodes.get(id)! }));
  const soaks = record.state === 'running' || record.state === 'succeeded';
  const asked = all.filter(({ member, node: { facts, order } }) => {
    const soaked =
      soaks && member.soakUntil !== null && member.soakUntil + record.pausedMs <= facts.lastSeenAt;
    return (
      (deadlineCheck && isWatched(member.state) && (facts.onlineUntil <= db.now() || soaked)) ||
      (mode !== null && member.state === 'applying' && order?.mode !== mode) ||
      states.includes(member.state) ||
      (untouched && member.phase === 'untouched')
    );
  });
  const queued = all
    .filter(({ member }) => queue !== null && !queue.full.includes(member.spread))
    .filter(({ member, node }) =>
      queue?.of === 'pending'
        ? member.state === 'pending'
        : member.phase === 'forward' && node.owner === record.id,
    )
    .sort(
      (a, b) =>
        (queue?.of === 'pending' ? a.member.wave - b.member.wave : 0) || a.member.rank - b.member.rank,
    )
    .slice(0, queue?.limit);
  return [...asked, ...queued].map(({ id }) => id);
}

function loadSubject(db: Tables, { record, members }: WorldRollout, id: string): NodeInput {
  const { facts, owner, order, watched } = db.nodes.get(id)!;
  return {
    node: { ...facts },
    member: members.get(id) ?? null,
    owned: owner === record.id,
    order: order && { id: order.id, mode: order.mode, release: order.release, arch: order.arch },
    watched,
  };
}

function loadWitnesses(
  db: Tables,
  { record, members }: WorldRollout,
  span: { from: number; to: number },
): Witnesses {
  const all = [...db.nodes.values()].flatMap(({ facts, owner, watched, order }) => {
    const member = members.get(facts.id);
    const state = member && member.phase !== 'untouched' ? member.state : null;
    const unsuspected = watched
      ? facts.acceptedOrder < order!.id
      : state === null || state === 'patched' || state === 'deferred' || state === 'skipped';
    if (!unsuspected || facts.deleted || facts.onlineUntil <= span.from) return [];
    const online = facts.onlineUntil > db.now();
    return {
      online,
      lastSeenAt: facts.lastSeenAt,
      patched: state === 'patched',
      selected: owner === record.id,
    };
  });
  const losses = (group: typeof all): Losses => ({
    total: group.length,
    lost: group.filter(({ online, lastSeenAt }) => !online && lastSeenAt < span.to).length,
  });
  const heard = all.filter(({ online }) => online).map(({ lastSeenAt }) => lastSeenAt);
  return {
    untouched: losses(all.filter(({ patched }) => !patched)),
    selected: losses(all.filter(({ patched, selected }) => selected && !patched)),
    patched: losses(all.filter(({ patched }) => patched)),
    heardSince: heard.length > 0 ? Math.min(...heard) : null,
  };
}

function isDeserted(db: Tables, { record }: WorldRollout): boolean {
  if (record.waiting?.for !== 'nodes') return false;
  return ![...db.nodes.values()].some(({ owner, facts }) => owner === record.id && !facts.deleted);
}

export function loadSnapshot(db: Tables, rollout: WorldRollout, inboxBatch: number): Snapshot {
  const { record } = rollout;
  const now = db.now();
  const { ids, backlog } = drainInbox(rollout, inboxBatch);
  const spread = inFlightBySpread(rollout);
  const asked = idsFor(db, rollout, nodesToLoad(record, now, ids.length, spread));
  const subjects = [...new Set([...ids, ...asked])].map((id) => loadSubject(db, rollout, id));
  const span = now >= record.checkAt && record.state !== 'paused' ? silenceSpan(subjects, now) : null;
  return {
    now,
    rollout: record,
    patch: db.patches.get(record.patch)!,
    controlPlaneUp: isControlPlaneUp(db),
    subjects,
    backlog,
    deserted: isDeserted(db, rollout),
    inFlightBySpread: spread,
    witnesses: span && loadWitnesses(db, rollout, span),
  };
}
