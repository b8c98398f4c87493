import { admitToTrial } from './canaries.js';
import { failuresAllowed } from './capacity.js';
import { OFFLINE, replaces, stackOf } from './eligibility.js';
import { countsOf, nodes } from './member-counts.js';
import type { PlanBuilder, MemberInput } from './plan-builder.js';
import { defer } from './review.js';
import { enter, pause } from './rollout-state.js';
import type { RolloutRecord } from './snapshot.js';
import { isOpen, nextOpening } from './windows.js';

// Halting, moving from wave to wave, and dispatching.

export function awaitsApproval({ wave, approvalWaves, approved }: RolloutRecord): boolean {
  return approvalWaves.includes(wave) && !approved.includes(wave);
}

export function pendingSoFar({ memberCounts, wave }: RolloutRecord): number {
  return countsOf(memberCounts.slice(0, wave)).pending;
}

function firstLine({ node, member }: MemberInput): string {
  return `${node.name}: ${member.reason?.split('\n')[0] ?? member.cause}`;
}

function changedTo(builder: PlanBuilder, matches: (entry: MemberInput) => boolean): MemberInput | undefined {
  return builder.entries.find((entry) => builder.plan.members.has(entry.node.id) && matches(entry));
}

export function haltOnTrouble(builder: PlanBuilder): void {
  const { rollout, now, counts } = builder;
  rollout.failuresAccepted = Math.min(rollout.failuresAccepted, counts.failed);
  if (counts.failed > failuresAllowed(rollout) && rollout.pausedBy !== 'failures') {
    const example = changedTo(builder, ({ member }) => member.state === 'failed');
    const reason = `${nodes(counts.failed)} failed, and maxFailures is ${rollout.policy.maxFailures}.${example ? ` ${firstLine(example)}` : ''}`;
    // Only a running rollout goes back by itself. A pause is respected, and one latecomer must not
    // unpatch a fleet that has proved the patch.
    const back = rollout.policy.onFailure === 'rollback' && rollout.state === 'running';
    if (back) enter(rollout, 'rolling_back', reason, now);
    else pause(rollout, 'failures', reason, now);
    return builder.announce(
      'rollout.halted',
      `The rollout of ${rollout.patch} is ${back ? 'rolling back' : 'paused'}`,
      reason,
    );
  }
  const forecast = changedTo(builder, ({ member }) => member.cause === 'forecast');
  if (forecast && rollout.policy.preflight === 'halt' && (rollout.pausedBy ?? 'outage') === 'outage') {
    const reason = `Preflight forecasts a failure. ${firstLine(forecast)}`;
    pause(rollout, 'forecast', reason, now);
    builder.announce('rollout.halted', `The rollout of ${rollout.patch} is paused`, reason);
  }
}

export function announceStall(builder: PlanBuilder): void {
  const { rollout } = builder;
  if (rollout.stalledWave === rollout.wave) return;
  // With a short timeout, a stall is reversed before any report shows it open.
  const stalled = builder.entries.find(({ member, node }) =>
    member.state === 'applying'
      ? node.report.transition?.stalled
      : member.cause === 'stalled' && builder.plan.members.has(node.id),
  );
  if (!stalled) return;
  rollout.stalledWave = rollout.wave;
  builder.announce(
    'rollout.stalled',
    `A transition to ${rollout.patch} has stalled in wave ${rollout.wave}, first on ${stalled.node.name}`,
  );
}

/** Goes to the next wave once this one is over and has patched something. Otherwise it draws new nodes. */
function turnWave(builder: PlanBuilder): void {
  const { rollout, counts } = builder;
  if (counts.applying + counts.soaking + pendingSoFar(rollout) > 0 || counts.pending === 0) return;
  if (countsOf(rollout.memberCounts.slice(rollout.wave - 1, rollout.wave)).patched > 0) {
    builder.announce('rollout.wave_passed', `Wave ${rollout.wave} of ${rollout.patch} passed`);
    rollout.wave += 1;
    return;
  }
  const later = builder.entries.filter(({ member, owned }) => owned && member.state === 'pending');
  const drawn = later.slice(0, rollout.waveSizes[rollout.wave - 1]);
  for (const entry of drawn) builder.amend(entry, { wave: rollout.wave });
  if (drawn.length === 0) return;
  const reason = 'A wave in which nothing was patched proves nothing.';
  builder.announce(
    'rollout.wave_refilled',
    `Wave ${rollout.wave} of ${rollout.patch} draws ${nodes(drawn.length)} from later waves`,
    reason,
  );
}

function dispatch(builder: PlanBuilder, entry: MemberInput): void {
  const { patch } = builder.snapshot;
  if (!admitToTrial(builder.rollout, entry.node)) return;
  const stack = stackOf(entry.node);
  if (entry.member.phase === 'untouched') {
    builder.amend(entry, { previous: stack });
    builder.rollout.dispatched += 1;
  }
  const stacked = stack.includes(patch.name) ? stack : [...stack, patch.name];
  builder.issue(entry, replaces(patch, entry.node) ? [patch.name] : stacked, 'forward');
  builder.move(entry, 'applying');
}

/** Says what keeps queued nodes from starting, if anything does. */
function holdBack(builder: PlanBuilder): boolean {
  const { rollout, now, snapshot } = builder;
  const { windows = [] } = rollout.policy;
  if (!snapshot.controlPlaneUp) {
    builder.wait('control-plane', 'Waiting for an API to come back: no node can be heard.');
  } else if (rollout.silent > 0 && builder.counts.failed + rollout.silent > failuresAllowed(rollout)) {
    builder.wait('silence', `Waiting to learn why ${nodes(rollout.silent)} went silent.`);
  } else if (pendingSoFar(rollout) === 0) {
    return false;
  } else if (awaitsApproval(rollout)) {
    const message = `Wave ${rollout.wave} waits for approval.`;
    if (snapshot.rollout.waiting?.for !== 'approval' || snapshot.rollout.wave !== rollout.wave) {
      builder.announce('rollout.approval_needed', `Wave ${rollout.wave} of ${rollout.patch} needs approval`);
    }
    builder.wait('approval', message);
  } else if (!isOpen(windows, now)) {
    const opens = nextOpening(windows, now);
    const when = opens === null ? '' : `, which opens at ${new Date(opens).toISOString()}`;
    builder.wait('window', `Waiting for a maintenance window${when}.`, opens);
  } else {
    return false;
  }
  return true;
}

function summary({ counts }: PlanBuilder): string {
  const others = (['failed', 'deferred', 'skipped'] as const).filter((state) => counts[state] > 0);
  return `${[`${nodes(counts.patched)} patched`, ...others.map((state) => `${counts[state]} ${state}`)].join(', ')}.`;
}

function settle(builder: PlanBuilder): void {
  const { rollout, counts, now } = builder;
  if (counts.applying > 0 || (counts.soaking === 0 && pendingSoFar(rollout) > 0)) {
    const queued = pendingSoFar(rollout);
    const more = queued > 0 ? `; ${queued} more wait their turn` : '';
    builder.wait(
      'transitions',
      `Wave ${rollout.wave}: waiting for ${nodes(counts.applying)} to finish applying${more}.`,
    );
  } else if (counts.soaking > 0) {
    const until = (rollout.soakEndsAt ?? 0) + rollout.pausedMs;
    builder.wait(
      'soak',
      `Wave ${rollout.wave}: waiting for ${nodes(counts.soaking)} to soak for ${rollout.policy.soak}.`,
      until,
    );
  } else if (counts.pending > 0) {
    builder.wait('transitions', `Wave ${rollout.wave} is about to start.`);
  } else if (builder.snapshot.deserted && rollout.state === 'running') {
    enter(rollout, 'aborted', 'All of its nodes were deleted.', now);
    builder.announce('rollout.aborted', `The rollout of ${rollout.patch} is aborted`, rollout.reason);
  } else if (counts.patched === 0 && rollout.state === 'running') {
    builder.wait('nodes', `Waiting for a node that can take the patch: ${summary(builder)}`);
  } else {
    if (rollout.state === 'running')
      builder.announce('rollout.succeeded', `The rollout of ${rollout.patch} succeeded`, summary(builder));
    enter(rollout, 'succeeded', summary(builder), now);
  }
}

export function goForward(builder: PlanBuilder): void {
  const { rollout, snapshot } = builder;
  // A change that we have not read yet may be the failure that halts the rollout.
  if (snapshot.backlog) return;
  if (snapshot.controlPlaneUp) turnWave(builder);
  if (holdBack(builder)) return;
  const due = builder.entries.filter(
    ({ member, owned }) => owned && member.state === 'pending' && member.wave <= rollout.wave,
  );
  for (const entry of due) if (!builder.online(entry)) defer(builder, entry, OFFLINE);
  builder.fillSlots(
    due.filter((entry) => builder.online(entry)),
    (entry) => dispatch(builder, entry),
  );
  settle(builder);
}
