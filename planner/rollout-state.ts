import type { PauseCause } from '../protocol/rollout.js';
import { FINISHED_STATES } from '../protocol/states.js';
import type { RolloutRecord } from './snapshot.js';

export function pause(rollout: RolloutRecord, by: PauseCause, reason: string, now: number): void {
  rollout.state = 'paused';
  rollout.pausedBy = by;
  rollout.pausedAt ??= now;
  rollout.reason = reason;
  const message =
    by === 'outage'
      ? 'Waiting for the silent nodes to return. Resume to go on without them.'
      : 'Waiting for an operator to resume, roll back or abort.';
  rollout.waiting = { for: by === 'outage' ? 'silence' : 'operator', message, until: null };
}

/** Leaves whatever state the rollout is in, and starts its clock again if it was paused. */
export function enter(
  rollout: RolloutRecord,
  state: RolloutRecord['state'],
  reason: string | null,
  now: number,
): void {
  if (rollout.pausedAt !== null) {
    rollout.pausedMs += now - rollout.pausedAt;
    rollout.graceFrom = now;
  }
  Object.assign(rollout, { state, reason, pausedBy: null, pausedAt: null, waiting: null, checkAt: now });
  if (state === 'rolling_back') rollout.finishedAt = null;
  if (FINISHED_STATES.includes(state)) rollout.finishedAt ??= now;
}

/** A rollout that was standing when it paused goes back to standing. */
export function resume(rollout: RolloutRecord, now: number): void {
  enter(rollout, rollout.finishedAt === null ? 'running' : 'succeeded', null, now);
}
