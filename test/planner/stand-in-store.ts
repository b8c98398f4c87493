import { takeAction } from '../../planner/actions.js';
import { holdsSlot, isWatched } from '../../planner/member-counts.js';
import type { NodeFacts } from '../../planner/node-facts.js';
import { BATCH, nodesToLoad, type NodesToLoad } from '../../planner/nodes-to-load.js';
import { planStep } from '../../planner/plan.js';
import { summaryOf } from '../../planner/report-summary.js';
import { silenceSpan } from '../../planner/silence.js';
import type {
  PlanEvent,
  MemberRecord,
  OrderRecord,
  PatchFacts,
  Plan,
  RolloutRecord,
  Snapshot,
  NodeInput,
  Witnesses,
} from '../../planner/snapshot.js';
import { openRollout } from '../../planner/waves.js';
import type { OrderTerms } from '../../protocol/desired.js';
import type { Policy } from '../../protocol/policy.js';
import { patchesInForce, type Report } from '../../protocol/report.js';
import type { RolloutAction } from '../../protocol/rollout.js';

export interface WorldNode {
  facts: NodeFacts;
  owner: string | null;
  order: (OrderRecord & { patches: string[]; terms: OrderTerms }) | null;
  generation: number;
  watched: boolean;
}

export interface WorldRollout {
  record: RolloutRecord;
  patch: PatchFacts;
  members: Map<string, MemberRecord>;
  previousOwners: Map<string, string | null>;
  inbox: string[];
}

/**
 * What store/ does for the planner, in memory and on any clock: it answers `nodesToLoad` and applies plans.
 * Every rollout selects every node. test/rollouts runs the same planner on PostgreSQL.
 */
export class StandInStore {
  readonly nodes = new Map<string, WorldNode>();
  readonly rollouts = new Map<string, WorldRollout>();
  readonly events: (PlanEvent & { at: number; rollout: string })[] = [];
  controlPlaneUp = true;
  /** Replace it to plant a bug. */
  planner = planStep;
  /** Called for each node whose desired state a step has changed. */
  onOrder: (node: WorldNode) => void = () => undefined;

  constructor(
    readonly now: () => number,
    /** Smaller than the planner's own, it brings out what only a large fleet would. */
    readonly inboxBatch = BATCH,
  ) {}

  enrol(
    identity: Pick<NodeFacts, 'id' | 'name' | 'labels' | 'kernel'>,
    report: Report,
    onlineMs: number,
  ): WorldNode {
    const fresh = {
      deleted: false,
      conflict: false,
      needsReboot: false,
      acceptedOrder: 0,
      acceptedBoot: null,
    };
    const facts = {
      ...identity,
      ...fresh,
      lastSeenAt: 0,
      onlineUntil: 0,
      inForce: [],
      report: summaryOf(report),
    };
    const node: WorldNode = { facts, owner: this.newestLive(), order: null, generation: 0, watched: false };
    this.nodes.set(identity.id, node);
    this.report(identity.id, report, onlineMs);
    return node;
  }

  heartbeat(id: string, onlineMs: number): void {
    const { facts } = this.nodes.get(id)!;
    if (facts.onlineUntil <= this.now()) this.touch(id);
    facts.lastSeenAt = this.now();
    facts.onlineUntil = this.now() + onlineMs;
  }

  report(id: string, report: Report, onlineMs: number): void {
    const { facts } = this.nodes.get(id)!;
    const inForce = patchesInForce(report.patches);
    const onlyAccepts =
      report.order?.state === 'accepted' &&
      report.bootId === facts.report.bootId &&
      inForce.join() === facts.inForce.join();
    if (!onlyAccepts) this.touch(id);
    if (report.order && report.order.id > facts.acceptedOrder) {
      facts.acceptedOrder = report.order.id;
      facts.acceptedBoot = report.bootId;
    }
    Object.assign(facts, {
      report: summaryOf(structuredClone(report)),
      inForce,
      needsReboot: report.needsReboot,
    });
    this.heartbeat(id, onlineMs);
  }

  delete(id: string): void {
    this.nodes.get(id)!.facts.deleted = true;
    this.touch(id);
  }

  /** Puts the node into its rollout's inbox. */
  touch(id: string): void {
    this.rollouts.get(this.nodes.get(id)!.owner ?? '')?.inbox.push(id);
  }

  start(patch: PatchFacts, policy: Policy): WorldRollout {
    const id = `rollout-${this.rollouts.size + 1}`;
    const fleet = [...this.nodes.values()].map(({ facts }) => facts).filter(({ deleted }) => !deleted);
    const { rollout: record, members } = openRollout(id, patch, policy, fleet, this.now());
    const rollout: WorldRollout = { record, patch, members: new Map(), previousOwners: new Map(), inbox: [] };
    for (const { node: facts, member } of members) {
      const node = this.nodes.get(facts.id)!;
      rollout.members.set(facts.id, member);
      rollout.previousOwners.set(facts.id, node.owner);
      this.touch(facts.id);
      if (node.watched) this.amendOrder(node, { ...node.order!, mode: 'stop' });
      Object.assign(node, { owner: id, watched: false });
    }
    this.rollouts.set(id, rollout);
    return rollout;
  }

  act(rollout: WorldRollout, action: RolloutAction): void {
    const outcome = takeAction(rollout.record, action, {
      actor: 'token:test',
      reason: null,
      now: this.now(),
    });
    if (!outcome) return;
    rollout.record = outcome.rollout;
    this.events.push({ ...outcome.event, at: this.now(), rollout: rollout.record.id });
    for (const [id, { state, cause }] of rollout.members) {
      if (action === 'retry' && (state === 'failed' || state === 'skipped')) this.touch(id);
      if (action === 'rollback' && cause === 'aborted') this.touch(id);
    }
  }

  /** Steps every rollout that is due until none is, as the workers would. `onStep` sees each plan once it is applied. */
  work(onStep: (snapshot: Snapshot, plan: Plan) => void = () => undefined): void {
    for (let steps = 0; steps < 10_000; steps++) {
      const due = [...this.rollouts.values()].find(
        ({ record, inbox }) => inbox.length > 0 || (record.dueAt ?? Infinity) <= this.now(),
      );
      if (!due) return;
      const snapshot = this.snapshot(due);
      const plan = this.planner(snapshot);
      this.apply(due, plan);
      onStep(snapshot, plan);
    }
    throw new Error('The planner never comes to rest.');
  }

  snapshot(rollout: WorldRollout): Snapshot {
    const { record, patch, members, inbox } = rollout;
    const now = this.now();
    const changed = new Set(inbox.splice(0, this.inboxBatch));
    const inFlightBySpread = new Map<string, number>();
    for (const { state, spread } of record.policy.spreadBy ? members.values() : []) {
      if (holdsSlot(state)) inFlightBySpread.set(spread, (inFlightBySpread.get(spread) ?? 0) + 1);
    }
    const asked = this.answer(rollout, nodesToLoad(record, now, changed.size, inFlightBySpread));
    const subjects = [...new Set([...changed, ...asked])].map((id): NodeInput => {
      const { facts, owner, order, watched } = this.nodes.get(id)!;
      return {
        node: { ...facts },
        member: members.get(id) ?? null,
        owned: owner === record.id,
        order,
        watched,
      };
    });
    const span = now >= record.checkAt && record.state !== 'paused' ? silenceSpan(subjects, now) : null;
    const witnesses = span && this.witnesses(rollout, span);
    return {
      now,
      rollout: record,
      patch,
      controlPlaneUp: this.controlPlaneUp,
      subjects,
      backlog: inbox.length > 0,
      deserted:
        record.waiting?.for === 'nodes' && [...this.nodes.values()].every(({ facts }) => facts.deleted),
      inFlightBySpread,
      witnesses,
    };
  }

  apply(rollout: WorldRollout, plan: Plan): void {
    rollout.record = plan.rollout;
    for (const [id, member] of plan.members) rollout.members.set(id, member);
    for (const [id, { issue, mode, watched }] of plan.orders) {
      const node = this.nodes.get(id)!;
      node.watched = watched ?? node.watched;
      if (mode) this.amendOrder(node, { ...node.order!, ...issue, mode });
    }
    for (const id of plan.released) {
      this.nodes.get(id)!.owner = rollout.previousOwners.get(id) ?? this.newestLive();
      this.touch(id);
    }
    for (const event of plan.events) this.events.push({ ...event, at: this.now(), rollout: plan.rollout.id });
  }

  private amendOrder(node: WorldNode, order: WorldNode['order']): void {
    node.order = order;
    node.generation += 1;
    this.onOrder(node);
  }

  private newestLive(): string | null {
    const live = [...this.rollouts.values()].filter(({ record }) =>
      ['running', 'paused', 'succeeded'].includes(record.state),
    );
    return live.at(-1)?.record.id ?? null;
  }

  private answer(
    { record, members }: WorldRollout,
    { deadlineCheck, mode, states, queue, untouched }: NodesToLoad,
  ): string[] {
    const all = [...members].map(([id, member]) => ({ id, member, node: this.nodes.get(id)! }));
    const soaks = record.state === 'running' || record.state === 'succeeded';
    const asked = all.filter(({ member, node: { facts, order } }) => {
      const soaked =
        soaks && member.soakUntil !== null && member.soakUntil + record.pausedMs <= facts.lastSeenAt;
      return (
        (deadlineCheck && isWatched(member.state) && (facts.onlineUntil <= this.now() || soaked)) ||
        (mode !== null && member.state === 'applying' && order?.mode !== mode) ||
        states.includes(member.state) ||
        (untouched && member.phase === 'untouched')
      );
    });
    const queued = all
      .filter(({ member }) => queue !== null && !queue.full.includes(member.spread))
      .filter(({ member, node }) =>
        queue?.of === 'pending'
          ? member.state === 'pending'
          : member.phase === 'forward' && node.owner === record.id,
      )
      .sort(
        (a, b) =>
          (queue?.of === 'pending' ? a.member.wave - b.member.wave : 0) || a.member.rank - b.member.rank,
      )
      .slice(0, queue?.limit);
    return [...asked, ...queued].map(({ id }) => id);
  }

  private witnesses({ members }: WorldRollout, span: { from: number; to: number }): Witnesses {
    const stateOf = ({ facts, watched, order }: WorldNode) => {
      if (watched) return facts.acceptedOrder < order!.id ? 'untouched' : 'watched';
      const member = members.get(facts.id);
      return member && member.phase !== 'untouched' ? member.state : 'untouched';
    };
    const among = (...states: string[]) =>
      [...this.nodes.values()]
        .filter((node) => states.includes(stateOf(node)))
        .map(({ facts }) => facts)
        .filter(({ deleted, onlineUntil }) => !deleted && onlineUntil > span.from);
    const [untouched, patched] = [among('untouched', 'deferred', 'skipped'), among('patched')];
    const losses = (group: NodeFacts[]) => ({
      total: group.length,
      lost: group.filter(({ onlineUntil, lastSeenAt }) => onlineUntil <= this.now() && lastSeenAt < span.to)
        .length,
    });
    const online = [...untouched, ...patched].filter(({ onlineUntil }) => onlineUntil > this.now());
    return {
      untouched: losses(untouched),
      selected: losses(untouched.filter(({ id }) => members.has(id))),
      patched: losses(patched),
      heardSince: online.length > 0 ? Math.min(...online.map(({ lastSeenAt }) => lastSeenAt)) : null,
    };
  }
}
