import type { Draft, Entry } from './draft.js';
import { stackOf, type Why } from './eligibility.js';
import { nodes } from './ledger.js';
import { enter } from './pauses.js';
import { HARM, onAnotherKernel, rebooted, whyOf } from './review.js';

// Rolling back, and winding down after an abort.

const OWED: Why = { cause: 'offline', reason: 'The node is offline. It goes back when it returns.' };
const ABORTED: Why = { cause: 'aborted', reason: 'The rollout was aborted.' };
const STUCK = 'Could not go back, and keeps what it runs: ';

/** The failure that set off a rollback stays on its node, so that it can still be read afterwards. */
function failureOf({ member: { state, cause, reason } }: Entry): Why | null {
  const kept = state === 'failed' || state === 'rolling_back';
  return kept && cause !== null && reason !== null && !reason.startsWith(STUCK) ? { cause, reason } : null;
}

function owe(draft: Draft, entry: Entry): void {
  const failure = failureOf(entry);
  draft.ground(entry, failure ? 'failed' : 'deferred', failure ?? OWED, { phase: 'owed' });
}

function sendBack(draft: Draft, entry: Entry): void {
  draft.issue(entry, entry.member.previous, 'back');
  draft.move(entry, 'rolling_back', failureOf(entry));
}

function reviewGoingBack(draft: Draft, entry: Entry): void {
  const progress = draft.progress(entry);
  if (onAnotherKernel(entry) || (progress?.failure?.code === 'rebooted' && draft.online(entry))) {
    sendBack(draft, entry);
  } else if (progress?.state === 'converged') {
    draft.move(entry, 'rolled_back', failureOf(entry));
    draft.release(entry);
  } else if (progress?.state === 'failed') {
    const { cause, reason } = whyOf(progress.failure);
    draft.ground(entry, 'failed', { cause, reason: STUCK + reason });
  } else if (!draft.online(entry) && draft.snapshot.controlPlaneUp) {
    owe(draft, entry);
  }
}

function leftNoTrace({ node, member }: Entry): boolean {
  return node.report.transition === null && stackOf(node).join() === member.previous.join();
}

/** A node that an abort caught in flight may be loading, though its report does not show it yet. */
function isInFlight(draft: Draft, entry: Entry): boolean {
  const { state, cause } = entry.member;
  const progress = draft.progress(entry)?.state;
  return (
    state === 'applying' ||
    (cause === ABORTED.cause && (progress === 'accepted' || progress === 'converging'))
  );
}

function reviewForRollback(draft: Draft, entry: Entry): void {
  const { state, phase } = entry.member;
  if (state === 'rolling_back') return reviewGoingBack(draft, entry);
  // A reboot frees pinned modules and clears system states, so the way back may be open now.
  if (phase === 'back' && state === 'failed' && (draft.retried(entry) || rebooted(entry))) {
    draft.amend(entry, { phase: 'forward' });
  } else if (phase === 'back' && (state === 'rolled_back' || leftNoTrace(entry))) {
    draft.release(entry);
  } else if (phase === 'owed' && draft.online(entry)) {
    if (state === 'deferred') draft.move(entry, 'pending');
    draft.amend(entry, { phase: 'forward' });
  }
  if (entry.member.phase !== 'forward') return;

  if (!draft.online(entry)) {
    if (draft.snapshot.controlPlaneUp) owe(draft, entry);
  } else if (isInFlight(draft, entry)) {
    // It holds a slot already.
    sendBack(draft, entry);
  } else if ((failureOf(entry) || state === 'skipped') && leftNoTrace(entry)) {
    draft.issue(entry, entry.member.previous, 'back');
    draft.release(entry);
  }
}

function releaseUntouched(draft: Draft, entries: Entry[]): void {
  for (const entry of entries) {
    if (entry.member.phase !== 'untouched' && entry.member.phase !== 'released') continue;
    draft.amend(entry, { phase: 'released' });
    draft.release(entry);
  }
}

function outcome(draft: Draft): string {
  const { rolled_back: back, failed, deferred } = draft.counts;
  const rest = [failed > 0 ? `, ${failed} failed` : '', deferred > 0 ? `, ${deferred} offline` : ''];
  return `${nodes(back)} went back${rest.join('')}.`;
}

/** Neither windows nor approvals hold up a rollback. `present` are the nodes that are still ours. */
export function goBack(draft: Draft, present: Entry[]): void {
  const { rollout, snapshot, now } = draft;
  for (const entry of present) reviewForRollback(draft, entry);
  if (!snapshot.controlPlaneUp)
    return draft.wait('control-plane', 'Waiting for an API to come back: no node can be heard.');
  const queued = present.filter(({ member }) => member.phase === 'forward');
  // A node that we have not read yet may be one that an abort caught in flight.
  if (!snapshot.backlog) draft.fillSlots(queued, (entry) => sendBack(draft, entry));

  const { rolling_back: going, applying } = draft.counts;
  if (rollout.state === 'rolled_back') releaseUntouched(draft, draft.entries);
  if (going + applying > 0) {
    draft.wait('transitions', `Waiting for ${nodes(going + applying)} to go back.`);
  } else if (rollout.state === 'rolled_back') {
    rollout.waiting = null;
  } else if (
    snapshot.rollout.state === 'rolling_back' &&
    !snapshot.backlog &&
    draft.plan.members.size === 0
  ) {
    // Only a step that asked for the nodes still to go back, and changed nothing, knows that none is left.
    draft.announce('rolled_back', `The rollout of ${rollout.patch} is rolled back`, outcome(draft));
    enter(rollout, 'rolled_back', `${rollout.reason ?? ''} ${outcome(draft)}`.trim(), now);
  }
}

/** Nothing new starts and nothing is undone. The counts go on following what the nodes run. */
export function windDown(draft: Draft, present: Entry[]): void {
  for (const entry of present) {
    const { state, phase } = entry.member;
    if (phase === 'untouched' || phase === 'released' || state === 'failed' || state === 'rolled_back')
      continue;
    const failure = draft.progress(entry)?.failure;
    // An abort can cut a rollback short, and a second rollback must find these nodes again.
    if (failure && HARM.has(failure.code))
      draft.ground(entry, 'failed', whyOf(failure), { phase: 'forward' });
    else if (draft.hasPatch(entry)) draft.ground(entry, 'patched', null, { phase: 'forward' });
    else draft.ground(entry, 'skipped', ABORTED, { phase: 'forward' });
  }
  releaseUntouched(draft, draft.entries);
}
