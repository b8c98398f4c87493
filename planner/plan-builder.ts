import type { OrderMode } from '../protocol/desired.js';
import type { RolloutEventType } from '../protocol/event.js';
import { durationMs } from '../protocol/quantity.js';
import type { OrderProgress } from '../protocol/report.js';
import type { Counts, MemberState, Waiting } from '../protocol/rollout.js';
import { endTrial } from './canaries.js';
import { freeSlots, spreadLimits } from './capacity.js';
import { isOnline, type Why } from './eligibility.js';
import { addToCounts, countsOf, holdsSlot, isWatched } from './member-counts.js';
import type { MemberRecord, OrderChange, Plan, RolloutRecord, Snapshot, NodeInput } from './snapshot.js';
import { keepsSpreadSizes, newMember } from './waves.js';

export type MemberInput = NodeInput & { member: MemberRecord };

const HAPPENED: Record<MemberState, string> = {
  pending: 'is queued for',
  deferred: 'is deferred for',
  applying: 'is applying',
  soaking: 'is soaking',
  patched: 'is patched with',
  failed: 'failed with',
  skipped: 'is skipped for',
  rolling_back: 'is rolling back',
  rolled_back: 'has rolled back',
};

/** A plan being written. Every change to a member goes through it, which keeps the counts true. */
export class PlanBuilder {
  readonly now: number;
  readonly rollout: RolloutRecord;
  readonly plan: Plan;
  /** In dispatch order. */
  readonly entries: MemberInput[];
  private readonly inFlightBySpread: Map<string, number>;

  constructor(readonly snapshot: Snapshot) {
    this.now = snapshot.now;
    this.rollout = structuredClone(snapshot.rollout);
    this.plan = { rollout: this.rollout, members: new Map(), orders: new Map(), released: [], events: [] };
    this.inFlightBySpread = new Map(snapshot.inFlightBySpread);
    this.entries = snapshot.subjects
      .filter(({ member, owned, node }) => member !== null || (owned && !node.deleted))
      .map((subject) => ({ ...subject, member: subject.member ?? this.admit(subject) }))
      .sort((a, b) => a.member.wave - b.member.wave || a.member.rank - b.member.rank);
  }

  get counts(): Counts {
    return countsOf(this.rollout.memberCounts);
  }

  /** The time on the rollout's own clock, which stands still during a pause. */
  get runningTime(): number {
    return (this.rollout.pausedAt ?? this.now) - this.rollout.pausedMs;
  }

  online({ node }: MemberInput): boolean {
    return isOnline(node, this.now);
  }

  hasPatch({ node }: MemberInput): boolean {
    return node.inForce.includes(this.rollout.patch);
  }

  /** What the node says of this rollout's order. A report about any other order says nothing. */
  progress({ node, member }: MemberInput): OrderProgress | null {
    return node.report.order?.id === member.orderId ? node.report.order : null;
  }

  /** Whether an operator has asked to try again since the member reached its state. */
  retried({ member }: MemberInput): boolean {
    return this.rollout.retriedAt !== null && member.updatedAt < this.rollout.retriedAt;
  }

  amend(entry: MemberInput, change: Partial<MemberRecord>): void {
    const before = entry.member;
    const after = { ...before, ...change };
    if ((Object.keys(change) as (keyof MemberRecord)[]).every((key) => before[key] === after[key])) return;
    addToCounts(this.rollout.memberCounts, before.wave, entry.node.kernel, before.state, -1);
    addToCounts(this.rollout.memberCounts, after.wave, entry.node.kernel, after.state, 1);
    const slots = Number(holdsSlot(after.state)) - Number(holdsSlot(before.state));
    if (slots !== 0) this.inFlightBySpread.set(after.spread, this.spreadInFlight(entry) + slots);
    if (isWatched(before.state) && !isWatched(after.state))
      endTrial(this.rollout, entry.node.id, after.state === 'patched');
    entry.member = { ...after, updatedAt: this.now };
    this.plan.members.set(entry.node.id, entry.member);
  }

  move(
    entry: MemberInput,
    state: MemberState,
    why: Why | null = null,
    more: Partial<MemberRecord> = {},
  ): void {
    const reason = why?.reason ?? null;
    if (entry.member.state !== state) {
      const message = `${entry.node.name} ${HAPPENED[state]} ${this.rollout.patch}`;
      this.plan.events.push({ type: `node.${state}`, message, reason, node: entry.node.id });
    }
    this.amend(entry, { state, cause: why?.cause ?? null, reason, ...more });
    if (entry.owned && entry.watched !== isWatched(state)) {
      entry.watched = isWatched(state);
      this.changeOrder(entry, { watched: entry.watched });
    }
  }

  /** Gives the node a new order, for the kernel that it runs now. */
  issue(entry: MemberInput, patches: string[], phase: 'forward' | 'back'): void {
    const { policy } = this.rollout;
    const { release, arch } = entry.node.report;
    const id = Math.max(Math.floor(this.now), (entry.order?.id ?? 0) + 1, entry.node.acceptedOrder + 1);
    const terms = {
      transitionTimeoutMs: durationMs(policy.transitionTimeout),
      onStall: policy.onStall,
      retries: policy.retries,
      replaceForeign: policy.foreignPatches === 'replace',
      preflight: phase === 'forward' && policy.preflight !== undefined,
      rollback: phase === 'back',
    };
    entry.order = { id, mode: 'run', release, arch };
    this.changeOrder(entry, { issue: { id, release, arch, patches, terms }, mode: 'run' });
    this.amend(entry, { orderId: id, phase, soakUntil: null });
  }

  setMode(entry: MemberInput, mode: OrderMode): void {
    if (!entry.owned || entry.order?.id !== entry.member.orderId || entry.order.mode === mode) return;
    entry.order = { ...entry.order, mode };
    this.changeOrder(entry, { mode });
  }

  /** Takes a member out of flight. Its order must not start a load later, when it would hold no slot. */
  ground(entry: MemberInput, state: MemberState, why: Why | null, more: Partial<MemberRecord> = {}): void {
    this.setMode(entry, 'stop');
    this.move(entry, state, why, more);
  }

  release(entry: MemberInput): void {
    if (entry.owned) this.plan.released.push(entry.node.id);
    entry.owned = false;
  }

  /** Starts as many of the queue as `maxInFlight` and `spreadBy` allow. `start` may decline one. */
  fillSlots(queue: MemberInput[], start: (entry: MemberInput) => void): void {
    const spreadLimit = spreadLimits(this.rollout);
    let free = freeSlots(this.rollout);
    for (const entry of queue) {
      if (free <= 0) return;
      if (this.spreadInFlight(entry) >= spreadLimit(entry.member.spread)) continue;
      start(entry);
      if (holdsSlot(entry.member.state)) free -= 1;
    }
  }

  announce(type: RolloutEventType, message: string, reason: string | null = null): void {
    this.plan.events.push({ type, message, reason, node: null });
  }

  wait(what: Waiting['for'], message: string, until: number | null = null): void {
    this.rollout.waiting = {
      for: what,
      message,
      until: until === null ? null : new Date(until).toISOString(),
    };
  }

  private spreadInFlight({ member }: MemberInput): number {
    return this.inFlightBySpread.get(member.spread) ?? 0;
  }

  private changeOrder({ node }: MemberInput, change: OrderChange): void {
    this.plan.orders.set(node.id, { ...this.plan.orders.get(node.id), ...change });
  }

  /** A latecomer joins the end of the last wave. */
  private admit({ node }: NodeInput): MemberRecord {
    const { policy, waveSizes, memberCounts, spreadSizes, patch } = this.rollout;
    const member = newMember(policy, node, this.counts.total, waveSizes.length, this.now);
    addToCounts(memberCounts, member.wave, node.kernel, member.state, 1);
    if (keepsSpreadSizes(policy)) {
      const size = spreadSizes.find(([value]) => value === member.spread);
      if (size) size[1] += 1;
      else spreadSizes.push([member.spread, 1]);
    }
    this.plan.members.set(node.id, member);
    const message = `${node.name} joined the rollout of ${patch}`;
    this.plan.events.push({ type: 'node.pending', message, reason: null, node: node.id });
    return member;
  }
}
