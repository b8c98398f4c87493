import { stackOf, type Why } from './eligibility.js';
import { nodes } from './member-counts.js';
import type { PlanBuilder, MemberInput } from './plan-builder.js';
import { HARM, onAnotherKernel, rebooted, whyOf } from './review.js';
import { enter } from './rollout-state.js';

// Rolling back, and winding down after an abort.

const OWED: Why = { cause: 'offline', reason: 'The node is offline. It goes back when it returns.' };
const ABORTED: Why = { cause: 'aborted', reason: 'The rollout was aborted.' };
const STUCK = 'Could not go back, and keeps what it runs: ';

/** The failure that set off a rollback stays on its node, so that it can still be read afterwards. */
function failureOf({ member: { state, cause, reason } }: MemberInput): Why | null {
  const kept = state === 'failed' || state === 'rolling_back';
  return kept && cause !== null && reason !== null ? { cause, reason } : null;
}

function owe(builder: PlanBuilder, entry: MemberInput): void {
  const failure = failureOf(entry);
  builder.ground(entry, failure ? 'failed' : 'deferred', failure ?? OWED, { phase: 'owed' });
}

function sendBack(builder: PlanBuilder, entry: MemberInput): void {
  builder.issue(entry, entry.member.previous, 'back');
  builder.move(entry, 'rolling_back', failureOf(entry));
}

function reviewGoingBack(builder: PlanBuilder, entry: MemberInput): void {
  const progress = builder.progress(entry);
  if (onAnotherKernel(entry) || (progress?.failure?.code === 'rebooted' && builder.online(entry))) {
    sendBack(builder, entry);
  } else if (progress?.state === 'converged') {
    builder.move(entry, 'rolled_back', failureOf(entry));
    builder.release(entry);
  } else if (progress?.state === 'failed') {
    const { cause, reason } = whyOf(progress.failure);
    builder.ground(entry, 'failed', { cause, reason: STUCK + reason });
  } else if (!builder.online(entry) && builder.snapshot.controlPlaneUp) {
    owe(builder, entry);
  }
}

function leftNoTrace({ node, member }: MemberInput): boolean {
  return node.report.transition === null && stackOf(node).join() === member.previous.join();
}

/** A node that an abort caught in flight may be loading, though its report does not show it yet. */
function isInFlight(builder: PlanBuilder, entry: MemberInput): boolean {
  const { state, cause } = entry.member;
  const progress = builder.progress(entry)?.state;
  return (
    state === 'applying' ||
    (cause === ABORTED.cause && (progress === 'accepted' || progress === 'converging'))
  );
}

function reviewForRollback(builder: PlanBuilder, entry: MemberInput): void {
  const { state, phase } = entry.member;
  if (state === 'rolling_back') return reviewGoingBack(builder, entry);
  // A reboot frees pinned modules and clears system states, so the way back may be open now.
  if (phase === 'back' && state === 'failed' && (builder.retried(entry) || rebooted(entry))) {
    builder.move(entry, 'pending', null, { phase: 'forward' });
  } else if (phase === 'back' && (state === 'rolled_back' || leftNoTrace(entry))) {
    builder.release(entry);
  } else if (phase === 'owed' && builder.online(entry)) {
    if (state === 'deferred') builder.move(entry, 'pending');
    builder.amend(entry, { phase: 'forward' });
  }
  if (entry.member.phase !== 'forward') return;

  if (!builder.online(entry)) {
    if (builder.snapshot.controlPlaneUp) owe(builder, entry);
  } else if (isInFlight(builder, entry)) {
    // It holds a slot already.
    sendBack(builder, entry);
  } else if ((failureOf(entry) || state === 'skipped') && leftNoTrace(entry)) {
    builder.issue(entry, entry.member.previous, 'back');
    builder.release(entry);
  }
}

function releaseUntouched(builder: PlanBuilder, entries: MemberInput[]): void {
  for (const entry of entries) {
    if (entry.member.phase !== 'untouched' && entry.member.phase !== 'released') continue;
    builder.amend(entry, { phase: 'released' });
    builder.release(entry);
  }
}

function outcome(builder: PlanBuilder): string {
  const { rolled_back: back, failed, deferred } = builder.counts;
  const rest = [failed > 0 ? `, ${failed} failed` : '', deferred > 0 ? `, ${deferred} offline` : ''];
  return `${nodes(back)} went back${rest.join('')}.`;
}

/** Neither windows nor approvals hold up a rollback. `present` are the nodes that are still ours. */
export function goBack(builder: PlanBuilder, present: MemberInput[]): void {
  const { rollout, snapshot, now } = builder;
  for (const entry of present) reviewForRollback(builder, entry);
  if (!snapshot.controlPlaneUp)
    return builder.wait('control-plane', 'Waiting for an API to come back: no node can be heard.');
  const queued = present.filter(({ member }) => member.phase === 'forward');
  // A node that we have not read yet may be one that an abort caught in flight.
  if (!snapshot.backlog) builder.fillSlots(queued, (entry) => sendBack(builder, entry));

  const { rolling_back: going, applying } = builder.counts;
  if (rollout.state === 'rolled_back') releaseUntouched(builder, builder.entries);
  if (going + applying > 0) {
    builder.wait('transitions', `Waiting for ${nodes(going + applying)} to go back.`);
  } else if (rollout.state === 'rolled_back') {
    rollout.waiting = null;
  } else if (
    snapshot.rollout.state === 'rolling_back' &&
    !snapshot.backlog &&
    builder.plan.members.size === 0
  ) {
    // Only a step that asked for the nodes still to go back, and changed nothing, knows that none is left.
    builder.announce(
      'rollout.rolled_back',
      `The rollout of ${rollout.patch} is rolled back`,
      outcome(builder),
    );
    enter(rollout, 'rolled_back', `${rollout.reason ?? ''} ${outcome(builder)}`.trim(), now);
  }
}

/** Nothing new starts and nothing is undone. The counts go on following what the nodes run. */
export function windDown(builder: PlanBuilder, present: MemberInput[]): void {
  for (const entry of present) {
    const { state, phase } = entry.member;
    if (phase === 'untouched' || phase === 'released' || state === 'failed' || state === 'rolled_back')
      continue;
    const failure = builder.progress(entry)?.failure;
    // An abort can cut a rollback short, and a second rollback must find these nodes again.
    if (failure && HARM.has(failure.code))
      builder.ground(entry, 'failed', whyOf(failure), { phase: 'forward' });
    else if (builder.hasPatch(entry)) builder.ground(entry, 'patched', null, { phase: 'forward' });
    else builder.ground(entry, 'skipped', ABORTED, { phase: 'forward' });
  }
  releaseUntouched(builder, builder.entries);
}
