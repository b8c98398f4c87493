import type { OrderMode } from '../protocol/desired.js';
import type { MemberState } from '../protocol/rollout.js';
import { BACKWARD_STATES, DISPATCHING_STATES, FORWARD_STATES, WATCHED_MEMBERS } from '../protocol/states.js';
import { freeSlots, spreadLimits } from './capacity.js';
import { pendingSoFar } from './forward.js';
import { countsOf, inFlight } from './member-counts.js';
import type { RolloutRecord } from './snapshot.js';

/** The most nodes that one step reads for any one purpose. */
export const BATCH = 2000;

/** The nodes that a step needs besides those that changed. It is what keeps a step's cost off the fleet's size. */
export interface NodesToLoad {
  /** Watched nodes that are offline, and unless paused those heard since their soak ended. */
  deadlineCheck: boolean;
  /** Applying nodes whose order has another mode than this. */
  mode: OrderMode | null;
  /** Nodes in these states. */
  states: readonly MemberState[];
  /** The first `limit` that are pending, or whose phase is `forward`, outside the `full` spread values. */
  queue: { of: 'pending' | 'forward'; limit: number; full: string[] } | null;
  /** Nodes whose phase is `untouched`. */
  untouched: boolean;
}

export function isGoingForward({ state }: RolloutRecord): boolean {
  return FORWARD_STATES.includes(state);
}

export function wantedMode({ state }: RolloutRecord): OrderMode {
  if (state === 'paused') return 'pause';
  return DISPATCHING_STATES.includes(state) ? 'run' : 'stop';
}

function statesToEnd({ state }: RolloutRecord): readonly MemberState[] {
  if (state === 'aborted') return WATCHED_MEMBERS;
  return state === 'rolling_back' ? ['applying'] : [];
}

function queueLimit(rollout: RolloutRecord, changed: number): number {
  const counts = countsOf(rollout.memberCounts);
  // Each changed node may be giving up a slot.
  const slots = freeSlots(rollout) + Math.min(changed, inFlight(counts));
  if (BACKWARD_STATES.includes(rollout.state)) return slots;
  if (wantedMode(rollout) !== 'run') return 0;
  if (pendingSoFar(rollout) > 0) return Math.min(slots, pendingSoFar(rollout));
  // The wave is over, and may have to draw nodes from later ones.
  return counts.applying + counts.soaking > 0
    ? 0
    : Math.min(counts.pending, rollout.waveSizes[rollout.wave - 1] ?? 0);
}

export function nodesToLoad(
  rollout: RolloutRecord,
  now: number,
  changed: number,
  inFlightBySpread: Map<string, number>,
): NodesToLoad {
  const counts = countsOf(rollout.memberCounts);
  const watched = inFlight(counts) + counts.soaking > 0;
  const limit = Math.min(BATCH, queueLimit(rollout, changed));
  const spreadLimit = spreadLimits(rollout);
  const full = [...inFlightBySpread]
    .filter(([value, count]) => count >= spreadLimit(value))
    .map(([value]) => value);
  const deadlineCheck = watched && now >= rollout.checkAt;
  return {
    deadlineCheck,
    // Every change of state brings the deadline check forward.
    mode: deadlineCheck && counts.applying > 0 ? wantedMode(rollout) : null,
    states: watched ? statesToEnd(rollout) : [],
    queue: limit > 0 ? { of: isGoingForward(rollout) ? 'pending' : 'forward', limit, full } : null,
    untouched: rollout.state === 'aborted' || rollout.state === 'rolled_back',
  };
}
