import type { Cause } from '../protocol/cause.js';
import type { OrderMode, OrderTerms } from '../protocol/desired.js';
import type { EventType } from '../protocol/event.js';
import type { Policy } from '../protocol/policy.js';
import type { MemberState, PauseCause, RolloutState, Waiting } from '../protocol/rollout.js';
import type { MemberCounts } from './member-counts.js';
import type { NodeFacts } from './node-facts.js';

// What goes into the planner and what comes out. Times are milliseconds on the database's clock.

export interface RolloutRecord {
  id: string;
  patch: string;
  policy: Policy;
  startedAt: number;
  state: RolloutState;
  reason: string | null;
  waiting: Waiting | null;
  pausedBy: PauseCause | null;
  pausedAt: number | null;
  /** Soak deadlines are on the rollout's own clock, which runs this far behind. */
  pausedMs: number;
  /** Silent nodes get time to return from here: the end of a pause, or the last sign of an outage. */
  graceFrom: number | null;
  /** When an operator chose to go on without the nodes that an outage had silenced. */
  excusedAt: number | null;
  /** Nodes that failed before this get another turn. */
  retriedAt: number | null;
  finishedAt: number | null;
  /** Nodes of later waves are not dispatched. It never goes back. */
  wave: number;
  /** As planned. A wave that patched nothing draws this many nodes from the later ones. */
  waveSizes: number[];
  /** The waves that wait for an operator, and those of them that may start. */
  approvalWaves: number[];
  approved: number[];
  /** Always equal to a count of the members. */
  memberCounts: MemberCounts;
  /** Nodes for each value of the `spreadBy` label, kept only where its limit is a share. */
  spreadSizes: [string, number][];
  /**
   * The kernels that the waves were planned over or that have since passed a canary, each with null; and
   * those that came later and are on trial, each with the one node that may have the patch meanwhile.
   */
  kernels: [kernel: string, canary: string | null][];
  /** Nodes that were ever given the patch to load. */
  dispatched: number;
  /** Failures that an operator has resumed past. */
  failuresAccepted: number;
  /** Nodes in flight or soaking that the last deadline check found silent, and has not judged yet. */
  silent: number;
  /** The last wave in which a stall was announced. */
  stalledWave: number;
  /** The latest soak deadline, on the rollout's clock. */
  soakEndsAt: number | null;
  /** When to look next for what no report announces: silence, and the end of a soak. */
  checkAt: number;
  dueAt: number | null;
}

/**
 * `forward`: it was told to load the patch, so a rollback must reach it. `owed`: a rollback found it
 * offline. `back`: it was told to go back. `released`: a rollout that ended gave it up untouched.
 */
export type Phase = 'untouched' | 'forward' | 'owed' | 'back' | 'released';

export interface MemberRecord {
  rank: number;
  wave: number;
  /** Its value of the `spreadBy` label. Nodes without the label share the empty one. */
  spread: string;
  state: MemberState;
  phase: Phase;
  cause: Cause | null;
  reason: string | null;
  /** What it ran before its first dispatch. */
  previous: string[];
  /** The order whose outcome decides its state. */
  orderId: number | null;
  soakUntil: number | null;
  updatedAt: number;
}

export interface OrderRecord {
  id: number;
  mode: OrderMode;
  release: string;
  arch: string;
}

export interface NodeInput {
  node: NodeFacts;
  /** Null for a node that has come to this rollout since it began. */
  member: MemberRecord | null;
  /** False once another rollout looks after the node. */
  owned: boolean;
  order: OrderRecord | null;
  watched: boolean;
}

export interface PatchFacts {
  name: string;
  replace: boolean;
  hasObjects: boolean;
  /** The later patches of its chain that are not withdrawn. */
  supersededBy: string[];
  builds: { release: string; arch: string; replace: boolean | null }[];
}

/** Nodes that were online when a silence began, and those of them that fell silent at about the same time. */
export interface Losses {
  total: number;
  lost: number;
}

/** The nodes that the patch is not suspected of silencing. */
export interface Witnesses {
  untouched: Losses;
  /** Those of the untouched that this rollout selects. An outage may reach no further than they do. */
  selected: Losses;
  /** Those that have passed their soak. */
  patched: Losses;
  /** All that are still online have been heard since this. Null if none is. */
  heardSince: number | null;
}

export interface Snapshot {
  now: number;
  rollout: RolloutRecord;
  patch: PatchFacts;
  /** Whether any API is there to hear the nodes. */
  controlPlaneUp: boolean;
  /** The nodes that changed and those that `nodesToLoad` asks for. More do no harm. */
  subjects: NodeInput[];
  /** Changes wait that are not in `subjects`. One may be a failure, so nothing is dispatched. */
  backlog: boolean;
  /** True if it waits for nodes, and all that it had were deleted. */
  deserted: boolean;
  /** Nodes in flight for each value of the `spreadBy` label. */
  inFlightBySpread: Map<string, number>;
  /** For the span that `silenceSpan` gives, if it gives one. */
  witnesses: Witnesses | null;
}

/** A change to one node's desired state. `issue` replaces its order, and `mode` alone amends it. */
export interface OrderChange {
  issue?: Omit<OrderRecord, 'mode'> & { patches: string[]; terms: OrderTerms };
  mode?: OrderMode;
  watched?: boolean;
}

export interface PlanEvent {
  type: EventType;
  message: string;
  reason: string | null;
  node: string | null;
}

export interface Plan {
  rollout: RolloutRecord;
  members: Map<string, MemberRecord>;
  orders: Map<string, OrderChange>;
  /** Nodes to hand back to the rollout that had them before. */
  released: string[];
  events: PlanEvent[];
}
