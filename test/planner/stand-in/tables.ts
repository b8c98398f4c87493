import type {
  MemberRecord,
  OrderRecord,
  PatchFacts,
  PlanEvent,
  RolloutRecord,
} from '../../../planner/snapshot.js';
import type { NodeFacts } from '../../../planner/stack/node-facts.js';
import type { OrderTerms } from '../../../protocol/desired.js';
import type { Labels } from '../../../protocol/text.js';

/** A node's rows in `nodes`, `node_reports` and `node_orders`. */
export interface WorldNode {
  facts: NodeFacts;
  forcedBoot: string | null;
  owner: string | null;
  order: (OrderRecord & { patches: string[]; terms: OrderTerms }) | null;
  generation: number;
  watched: boolean;
}

/** A rollout's rows in `rollouts`, `rollout_nodes` and `rollout_inbox`. */
export interface WorldRollout {
  record: RolloutRecord;
  selector: Labels;
  members: Map<string, MemberRecord>;
  previousOwners: Map<string, string | null>;
  inbox: string[];
}

/** What PostgreSQL would hold, and its clock. */
export class Tables {
  readonly patches = new Map<string, PatchFacts>();
  readonly nodes = new Map<string, WorldNode>();
  /** Oldest first. */
  readonly rollouts = new Map<string, WorldRollout>();
  /** Only those of the planner and of operators' actions on a rollout. */
  readonly events: (PlanEvent & { at: number; rollout: string })[] = [];
  /** Until when an API is known to listen. It always does, until a test sets this or calls `keepAlive`. */
  aliveUntil = Infinity;
  /** Called for each node whose desired state has changed. */
  onOrder: (node: WorldNode) => void = () => undefined;

  constructor(readonly now: () => number) {}
}
