import { Cause, type FailureCode } from '../protocol/cause.js';
import { durationMs } from '../protocol/quantity.js';
import type { Failure } from '../protocol/report.js';
import { QUEUED_MEMBERS } from '../protocol/states.js';
import { CONFLICT, DELETED, obstacle, OFFLINE, type Why } from './eligibility.js';
import { isWatched } from './member-counts.js';
import type { PlanBuilder, MemberInput } from './plan-builder.js';

// What a node's own report means for its place in a rollout that is going forward.

/** The node declined to load. That says nothing against the patch, so it is skipped and not failed. */
const DECLINED = new Set<string>([
  'forecast',
  'foreign-patch',
  'loads-disabled',
  'needs-reboot',
] satisfies FailureCode[]);
/** Signs of harm that still count after the soak, for as long as the rollout is under way. */
export const HARM = new Set<string>([
  'kernel-warning',
  'health-command',
  'quarantined',
] satisfies FailureCode[]);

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
  return { cause: Cause.parse(failure.code), reason: [failure.message, ...log].join('\n') };
}

/** An agent loads nothing before the server has stored that it accepted the order. */
export function accepted({ node, member }: Pick<MemberInput, 'node' | 'member'>): boolean {
  return member.orderId !== null && node.acceptedOrder >= member.orderId;
}

export function rebooted(entry: MemberInput): boolean {
  return accepted(entry) && entry.node.acceptedBoot !== entry.node.report.bootId;
}

export function onAnotherKernel({ node: { report }, order }: MemberInput): boolean {
  return order?.release !== report.release || order.arch !== report.arch;
}

/** After a restore from backup, a node may follow a later rollout that the database has lost. Order ids are times. */
function followsLostOrder({ rollout }: PlanBuilder, { node, order, owned }: MemberInput): boolean {
  return owned && node.acceptedOrder > Math.max(order?.id ?? 0, rollout.startedAt);
}

/** Handles a node that was deleted or taken over, and says whether it was. */
export function reviewDeparture(builder: PlanBuilder, entry: MemberInput): boolean {
  const { state } = entry.member;
  const gone = entry.node.deleted ? DELETED : followsLostOrder(builder, entry) ? LOST_ORDER : null;
  if (gone) {
    const phase = entry.member.phase === 'untouched' ? 'untouched' : 'back';
    if (state === 'failed' || state === 'rolled_back') builder.amend(entry, { phase });
    else builder.move(entry, 'skipped', gone, { phase, orderId: null });
  } else if (!entry.owned && entry.member.phase !== 'released') {
    const open = isWatched(state) || QUEUED_MEMBERS.includes(state);
    if (open) builder.move(entry, 'skipped', TAKEN_OVER, { orderId: null });
  }
  return gone !== null || !entry.owned;
}

/** In the last wave, so that its return cannot swell a small one or slip past an approval. */
export function defer(builder: PlanBuilder, entry: MemberInput, why: Why): void {
  builder.ground(entry, 'deferred', why, { wave: builder.rollout.waveSizes.length });
}

function requeue(builder: PlanBuilder, entry: MemberInput, why: Why | null): void {
  const blocked = obstacle(builder.snapshot.patch, builder.rollout.policy, entry.node);
  if (blocked) builder.ground(entry, 'skipped', blocked, { orderId: null });
  else if (builder.online(entry)) builder.ground(entry, 'pending', why, { orderId: null });
  else defer(builder, entry, OFFLINE);
}

function harmTo(builder: PlanBuilder, entry: MemberInput): Why | null {
  const progress = builder.progress(entry);
  if (progress?.state === 'failed') return whyOf(progress.failure);
  if (!rebooted(entry)) return null;
  const [quarantine] = entry.node.report.quarantined.filter(({ patch }) => patch === builder.rollout.patch);
  if (quarantine)
    return {
      cause: 'quarantined',
      reason: `The node rebooted and quarantined the patch: ${quarantine.reason}`,
    };
  return { cause: 'rebooted', reason: 'The node rebooted before the patch had proved healthy.' };
}

function reviewSoak(builder: PlanBuilder, entry: MemberInput): void {
  const { rollout } = builder;
  const soakMs = durationMs(rollout.policy.soak);
  if (entry.member.state === 'applying') {
    if (soakMs === 0) return builder.move(entry, 'patched');
    rollout.soakEndsAt = builder.runningTime + soakMs;
    return builder.move(entry, 'soaking', null, { soakUntil: rollout.soakEndsAt });
  }
  // Silence is not health: the node must be heard after the soak has ended.
  const heardAfter = entry.node.lastSeenAt >= (entry.member.soakUntil ?? 0) + rollout.pausedMs;
  if (heardAfter && rollout.state !== 'paused') builder.move(entry, 'patched');
}

function reviewWatched(builder: PlanBuilder, entry: MemberInput): void {
  if (entry.node.conflict) return builder.ground(entry, 'skipped', CONFLICT, { orderId: null });
  if (onAnotherKernel(entry) && !rebooted(entry)) return requeue(builder, entry, null);
  const harm = harmTo(builder, entry);
  if (harm) return builder.ground(entry, DECLINED.has(harm.cause) ? 'skipped' : 'failed', harm);
  if (!accepted(entry) && !builder.online(entry) && builder.snapshot.controlPlaneUp)
    return defer(builder, entry, UNHEARD);
  if (entry.member.state === 'applying' && builder.progress(entry)?.state !== 'converged') return;
  if (builder.hasPatch(entry)) return reviewSoak(builder, entry);
  builder.ground(entry, 'failed', {
    cause: 'not-patched',
    reason: 'The kernel does not show the patch wholly in force.',
  });
}

function reviewPatched(builder: PlanBuilder, entry: MemberInput): void {
  const failure = builder.progress(entry)?.failure;
  // Once a rollout has succeeded, a warning weeks later is no evidence against its patch.
  if (failure && HARM.has(failure.code) && builder.rollout.finishedAt === null) {
    builder.ground(entry, 'failed', whyOf(failure));
  } else if (!builder.hasPatch(entry)) {
    builder.setMode(entry, 'stop');
    builder.amend(entry, { orderId: null });
    requeue(builder, entry, LOST);
  }
}

function reviewDeferred(builder: PlanBuilder, entry: MemberInput): void {
  if (!builder.online(entry)) return;
  // It may have been deferred in flight, and what happened to it since still counts.
  const harm = harmTo(builder, entry);
  if (harm && HARM.has(harm.cause)) builder.ground(entry, 'failed', harm);
  // An open transition is in flight whether or not there is a slot for it.
  else if (builder.progress(entry)?.state === 'converging' && entry.node.report.transition)
    builder.move(entry, 'applying');
  else requeue(builder, entry, null);
}

export function review(builder: PlanBuilder, entry: MemberInput): void {
  const { member, node } = entry;
  const blocked = (): boolean => obstacle(builder.snapshot.patch, builder.rollout.policy, node) !== null;
  switch (member.state) {
    case 'applying':
    case 'soaking':
      reviewWatched(builder, entry);
      // The switch that made it decline may be lifted later; `requeue` records it so that we notice.
      if (entry.member.state === 'skipped' && entry.member.cause !== 'forecast' && blocked())
        requeue(builder, entry, null);
      return;
    case 'patched':
      return reviewPatched(builder, entry);
    case 'deferred':
      return reviewDeferred(builder, entry);
    case 'pending':
      if (blocked()) requeue(builder, entry, null);
      return;
    case 'skipped':
      // A node that declined would only decline again, until something changes.
      if (member.orderId === null || rebooted(entry) || builder.retried(entry)) requeue(builder, entry, null);
      return;
    case 'failed':
      if (!builder.retried(entry)) return;
      builder.amend(entry, { orderId: null });
      return requeue(builder, entry, null);
    case 'rolling_back':
    case 'rolled_back':
      return;
  }
}
