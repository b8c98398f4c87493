import { failuresAllowed } from './capacity.js';
import type { Draft, Entry } from './draft.js';
import { OFFLINE, replaces, stackOf } from './eligibility.js';
import { countsOf, nodes } from './ledger.js';
import { enter, pause } from './pauses.js';
import { defer } from './review.js';
import type { RolloutRecord } from './snapshot.js';
import { admitToTrial } from './trials.js';
import { isOpen, nextOpening } from './windows.js';

// Halting, moving from wave to wave, and dispatching.

export function awaitsApproval({ wave, gates, approved }: RolloutRecord): boolean {
  return gates.includes(wave) && !approved.includes(wave);
}

export function pendingSoFar({ ledger, wave }: RolloutRecord): number {
  return countsOf(ledger.slice(0, wave)).pending;
}

function firstLine({ node, member }: Entry): string {
  return `${node.name}: ${member.reason?.split('\n')[0] ?? member.cause}`;
}

function changedTo(draft: Draft, matches: (entry: Entry) => boolean): Entry | undefined {
  return draft.entries.find((entry) => draft.plan.members.has(entry.node.id) && matches(entry));
}

export function haltOnTrouble(draft: Draft): void {
  const { rollout, now, counts } = draft;
  rollout.failuresAccepted = Math.min(rollout.failuresAccepted, counts.failed);
  if (counts.failed > failuresAllowed(rollout) && rollout.pausedBy !== 'failures') {
    const example = changedTo(draft, ({ member }) => member.state === 'failed');
    const reason = `${nodes(counts.failed)} failed, and maxFailures is ${rollout.policy.maxFailures}.${example ? ` ${firstLine(example)}` : ''}`;
    // Only a running rollout goes back by itself. A pause is respected, and one latecomer must not
    // unpatch a fleet that has proved the patch.
    const back = rollout.policy.onFailure === 'rollback' && rollout.state === 'running';
    if (back) enter(rollout, 'rolling_back', reason, now);
    else pause(rollout, 'failures', reason, now);
    return draft.announce(
      'halted',
      `The rollout of ${rollout.patch} is ${back ? 'rolling back' : 'paused'}`,
      reason,
    );
  }
  const forecast = changedTo(draft, ({ member }) => member.cause === 'forecast');
  if (forecast && rollout.policy.preflight === 'halt' && (rollout.pausedBy ?? 'outage') === 'outage') {
    const reason = `Preflight forecasts a failure. ${firstLine(forecast)}`;
    pause(rollout, 'forecast', reason, now);
    draft.announce('halted', `The rollout of ${rollout.patch} is paused`, reason);
  }
}

export function announceStall(draft: Draft): void {
  const { rollout } = draft;
  if (rollout.stalledWave === rollout.wave) return;
  // With a short timeout, a stall is reversed before any report shows it open.
  const stalled = draft.entries.find(({ member, node }) =>
    member.state === 'applying'
      ? node.report.transition?.stalled
      : member.cause === 'stalled' && draft.plan.members.has(node.id),
  );
  if (!stalled) return;
  rollout.stalledWave = rollout.wave;
  draft.announce(
    'stalled',
    `A transition to ${rollout.patch} has stalled in wave ${rollout.wave}, first on ${stalled.node.name}`,
  );
}

/** Goes to the next wave once this one is over and has patched something. Otherwise it draws new nodes. */
function turnWave(draft: Draft): void {
  const { rollout, counts } = draft;
  if (counts.applying + counts.soaking + pendingSoFar(rollout) > 0 || counts.pending === 0) return;
  if (countsOf(rollout.ledger.slice(rollout.wave - 1, rollout.wave)).patched > 0) {
    draft.announce('wave_passed', `Wave ${rollout.wave} of ${rollout.patch} passed`);
    rollout.wave += 1;
    return;
  }
  const later = draft.entries.filter(({ member, owned }) => owned && member.state === 'pending');
  const drawn = later.slice(0, rollout.waveSizes[rollout.wave - 1]);
  for (const entry of drawn) draft.amend(entry, { wave: rollout.wave });
  if (drawn.length === 0) return;
  const reason = 'A wave in which nothing was patched proves nothing.';
  draft.announce(
    'wave_refilled',
    `Wave ${rollout.wave} of ${rollout.patch} draws ${nodes(drawn.length)} from later waves`,
    reason,
  );
}

function dispatch(draft: Draft, entry: Entry): void {
  const { patch } = draft.snapshot;
  if (!admitToTrial(draft.rollout, entry.node)) return;
  const stack = stackOf(entry.node);
  if (entry.member.phase === 'untouched') {
    draft.amend(entry, { previous: stack });
    draft.rollout.dispatched += 1;
  }
  const stacked = stack.includes(patch.name) ? stack : [...stack, patch.name];
  draft.issue(entry, replaces(patch, entry.node) ? [patch.name] : stacked, 'forward');
  draft.move(entry, 'applying');
}

/** Says what keeps queued nodes from starting, if anything does. */
function holdBack(draft: Draft): boolean {
  const { rollout, now, snapshot } = draft;
  const { windows = [] } = rollout.policy;
  if (!snapshot.controlPlaneUp) {
    draft.wait('control-plane', 'Waiting for an API to come back: no node can be heard.');
  } else if (rollout.silent > 0 && draft.counts.failed + rollout.silent > failuresAllowed(rollout)) {
    draft.wait('silence', `Waiting to learn why ${nodes(rollout.silent)} went silent.`);
  } else if (pendingSoFar(rollout) === 0) {
    return false;
  } else if (awaitsApproval(rollout)) {
    const message = `Wave ${rollout.wave} waits for approval.`;
    if (snapshot.rollout.waiting?.message !== message) {
      draft.announce('approval_needed', `Wave ${rollout.wave} of ${rollout.patch} needs approval`);
    }
    draft.wait('approval', message);
  } else if (!isOpen(windows, now)) {
    const opens = nextOpening(windows, now);
    const when = opens === null ? '' : `, which opens at ${new Date(opens).toISOString()}`;
    draft.wait('window', `Waiting for a maintenance window${when}.`, opens);
  } else {
    return false;
  }
  return true;
}

function summary({ counts }: Draft): string {
  const others = (['failed', 'deferred', 'skipped'] as const).filter((state) => counts[state] > 0);
  return `${[`${nodes(counts.patched)} patched`, ...others.map((state) => `${counts[state]} ${state}`)].join(', ')}.`;
}

function settle(draft: Draft): void {
  const { rollout, counts, now } = draft;
  if (counts.applying > 0 || (counts.soaking === 0 && pendingSoFar(rollout) > 0)) {
    const queued = pendingSoFar(rollout);
    const more = queued > 0 ? `; ${queued} more wait their turn` : '';
    draft.wait(
      'transitions',
      `Wave ${rollout.wave}: waiting for ${nodes(counts.applying)} to finish applying${more}.`,
    );
  } else if (counts.soaking > 0) {
    const until = (rollout.soakEndsAt ?? 0) + rollout.pausedMs;
    draft.wait(
      'soak',
      `Wave ${rollout.wave}: waiting for ${nodes(counts.soaking)} to soak for ${rollout.policy.soak}.`,
      until,
    );
  } else if (counts.pending > 0) {
    draft.wait('transitions', `Wave ${rollout.wave} is about to start.`);
  } else if (draft.snapshot.deserted && rollout.state === 'running') {
    enter(rollout, 'aborted', 'All of its nodes were deleted.', now);
    draft.announce('aborted', `The rollout of ${rollout.patch} is aborted`, rollout.reason);
  } else if (counts.patched === 0 && rollout.state === 'running') {
    draft.wait('nodes', `Waiting for a node that can take the patch: ${summary(draft)}`);
  } else {
    if (rollout.state === 'running')
      draft.announce('succeeded', `The rollout of ${rollout.patch} succeeded`, summary(draft));
    enter(rollout, 'succeeded', summary(draft), now);
  }
}

export function goForward(draft: Draft): void {
  const { rollout, snapshot } = draft;
  // A change that we have not read yet may be the failure that halts the rollout.
  if (snapshot.backlog) return;
  if (snapshot.controlPlaneUp) turnWave(draft);
  if (holdBack(draft)) return;
  const due = draft.entries.filter(
    ({ member, owned }) => owned && member.state === 'pending' && member.wave <= rollout.wave,
  );
  for (const entry of due) if (!draft.online(entry)) defer(draft, entry, OFFLINE);
  draft.fillSlots(
    due.filter((entry) => draft.online(entry)),
    (entry) => dispatch(draft, entry),
  );
  settle(draft);
}
