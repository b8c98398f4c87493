import { durationMs } from '../protocol/quantity.js';
import type { Failure } from '../protocol/report.js';
import type { Draft, Entry } from './draft.js';
import { CONFLICT, DELETED, obstacle, OFFLINE, type Why } from './eligibility.js';
import { isWatched } from './ledger.js';

// What a node's own report means for its place in a rollout that is going forward.

/** The node declined to load. That says nothing against the patch, so it is skipped and not failed. */
const DECLINED = new Set(['forecast', 'foreign-patch', 'loads-disabled', 'needs-reboot']);
/** Signs of harm that still count after the soak, for as long as the rollout is under way. */
export const HARM = new Set(['kernel-warning', 'health-command', 'quarantined']);

const TAKEN_OVER: Why = { cause: 'taken-over', reason: 'A later rollout took over this node.' };
const LOST_ORDER: Why = {
  cause: 'taken-over',
  reason: 'The node follows a later order that this database does not have. Was it restored from a backup?',
};
const LOST: Why = { cause: 'lost', reason: 'The node no longer runs the patch.' };
const UNHEARD: Why = { cause: 'offline', reason: 'The node went offline before it took its order.' };

export function whyOf(failure: Failure | null): Why {
  if (failure === null) return { cause: 'load-refused', reason: 'The node gave no reason.' };
  const log = failure.log.filter((line) => !failure.message.includes(line));
  return { cause: failure.code, reason: [failure.message, ...log].join('\n') };
}

/** An agent loads nothing before the server has stored that it accepted the order. */
export function accepted({ node, member }: Pick<Entry, 'node' | 'member'>): boolean {
  return member.orderId !== null && node.acceptedOrder >= member.orderId;
}

export function rebooted(entry: Entry): boolean {
  return accepted(entry) && entry.node.acceptedBoot !== entry.node.report.bootId;
}

export function onAnotherKernel({ node: { report }, order }: Entry): boolean {
  return order?.release !== report.release || order.arch !== report.arch;
}

/** After a restore from backup, a node may follow a later rollout that the database has lost. Order ids are times. */
function followsLostOrder({ rollout }: Draft, { node, order, owned }: Entry): boolean {
  return owned && node.acceptedOrder > Math.max(order?.id ?? 0, rollout.startedAt);
}

/** Handles a node that was deleted or taken over, and says whether it was. */
export function reviewDeparture(draft: Draft, entry: Entry): boolean {
  const { state } = entry.member;
  const gone = entry.node.deleted ? DELETED : followsLostOrder(draft, entry) ? LOST_ORDER : null;
  if (gone) {
    const phase = entry.member.phase === 'untouched' ? 'untouched' : 'back';
    if (state === 'failed' || state === 'rolled_back') draft.amend(entry, { phase });
    else draft.move(entry, 'skipped', gone, { phase, orderId: null });
  } else if (!entry.owned && entry.member.phase !== 'released') {
    const open = isWatched(state) || state === 'pending' || state === 'deferred';
    if (open) draft.move(entry, 'skipped', TAKEN_OVER, { orderId: null });
  }
  return gone !== null || !entry.owned;
}

/** In the last wave, so that its return cannot swell a small one or slip past an approval. */
export function defer(draft: Draft, entry: Entry, why: Why): void {
  draft.ground(entry, 'deferred', why, { wave: draft.rollout.waveSizes.length });
}

function requeue(draft: Draft, entry: Entry, why: Why | null): void {
  const blocked = obstacle(draft.snapshot.patch, draft.rollout.policy, entry.node);
  if (blocked) draft.ground(entry, 'skipped', blocked, { orderId: null });
  else if (draft.online(entry)) draft.ground(entry, 'pending', why, { orderId: null });
  else defer(draft, entry, OFFLINE);
}

function harmTo(draft: Draft, entry: Entry): Why | null {
  const progress = draft.progress(entry);
  if (progress?.state === 'failed') return whyOf(progress.failure);
  if (!rebooted(entry)) return null;
  const [quarantine] = entry.node.report.quarantined.filter(({ patch }) => patch === draft.rollout.patch);
  if (quarantine)
    return {
      cause: 'quarantined',
      reason: `The node rebooted and quarantined the patch: ${quarantine.reason}`,
    };
  return { cause: 'rebooted', reason: 'The node rebooted before the patch had proved healthy.' };
}

function reviewSoak(draft: Draft, entry: Entry): void {
  const { rollout } = draft;
  const soakMs = durationMs(rollout.policy.soak);
  if (entry.member.state === 'applying') {
    if (soakMs === 0) return draft.move(entry, 'patched');
    rollout.soakEndsAt = draft.runningTime + soakMs;
    return draft.move(entry, 'soaking', null, { soakUntil: rollout.soakEndsAt });
  }
  // Silence is not health: the node must be heard after the soak has ended.
  const heardAfter = entry.node.lastSeenAt >= (entry.member.soakUntil ?? 0) + rollout.pausedMs;
  if (heardAfter && rollout.state !== 'paused') draft.move(entry, 'patched');
}

function reviewWatched(draft: Draft, entry: Entry): void {
  if (entry.node.conflict) return draft.ground(entry, 'skipped', CONFLICT, { orderId: null });
  if (onAnotherKernel(entry) && !rebooted(entry)) return requeue(draft, entry, null);
  const harm = harmTo(draft, entry);
  if (harm) return draft.ground(entry, DECLINED.has(harm.cause) ? 'skipped' : 'failed', harm);
  if (!accepted(entry) && !draft.online(entry) && draft.snapshot.controlPlaneUp)
    return defer(draft, entry, UNHEARD);
  if (entry.member.state === 'applying' && draft.progress(entry)?.state !== 'converged') return;
  if (draft.hasPatch(entry)) return reviewSoak(draft, entry);
  draft.ground(entry, 'failed', {
    cause: 'not-patched',
    reason: 'The kernel does not show the patch wholly in force.',
  });
}

function reviewPatched(draft: Draft, entry: Entry): void {
  const failure = draft.progress(entry)?.failure;
  // Once a rollout has succeeded, a warning weeks later is no evidence against its patch.
  if (failure && HARM.has(failure.code) && draft.rollout.finishedAt === null) {
    draft.ground(entry, 'failed', whyOf(failure));
  } else if (!draft.hasPatch(entry)) {
    draft.setMode(entry, 'stop');
    draft.amend(entry, { orderId: null });
    requeue(draft, entry, LOST);
  }
}

function reviewDeferred(draft: Draft, entry: Entry): void {
  if (!draft.online(entry)) return;
  // It may have been deferred in flight, and what happened to it since still counts.
  const harm = harmTo(draft, entry);
  if (harm && HARM.has(harm.cause)) draft.ground(entry, 'failed', harm);
  // An open transition is in flight whether or not there is a slot for it.
  else if (draft.progress(entry)?.state === 'converging' && entry.node.report.transition)
    draft.move(entry, 'applying');
  else requeue(draft, entry, null);
}

export function review(draft: Draft, entry: Entry): void {
  const { member, node } = entry;
  const blocked = (): boolean => obstacle(draft.snapshot.patch, draft.rollout.policy, node) !== null;
  switch (member.state) {
    case 'applying':
    case 'soaking':
      reviewWatched(draft, entry);
      // The switch that made it decline may be lifted later; `requeue` records it so that we notice.
      if (entry.member.state === 'skipped' && entry.member.cause !== 'forecast' && blocked())
        requeue(draft, entry, null);
      return;
    case 'patched':
      return reviewPatched(draft, entry);
    case 'deferred':
      return reviewDeferred(draft, entry);
    case 'pending':
      if (blocked()) requeue(draft, entry, null);
      return;
    case 'skipped':
      // A node that declined would only decline again, until something changes.
      if (member.orderId === null || rebooted(entry) || draft.retried(entry)) requeue(draft, entry, null);
      return;
    case 'failed':
      if (!draft.retried(entry)) return;
      draft.amend(entry, { orderId: null });
      return requeue(draft, entry, null);
    case 'rolling_back':
    case 'rolled_back':
      return;
  }
}
