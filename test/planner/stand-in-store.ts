import { BATCH } from '../../planner/nodes-to-load.js';
import { planStep } from '../../planner/plan.js';
import type { Plan, Snapshot } from '../../planner/snapshot.js';
import type { BuildFacts, PatchFacts } from '../../planner/stack/patch-facts.js';
import type { Policy } from '../../protocol/policy.js';
import type { Report } from '../../protocol/report.js';
import type { RolloutAction } from '../../protocol/rollout.js';
import type { Labels } from '../../protocol/text.js';
import { actOnRollout, deleteNode, withdrawPatch } from './stand-in/actions.js';
import { applyPlan } from './stand-in/apply-plan.js';
import { addBuild } from './stand-in/builds.js';
import { createRollout } from './stand-in/create.js';
import { enrolNode, type Identity } from './stand-in/enrolment.js';
import { loadSnapshot } from './stand-in/load-snapshot.js';
import { isControlPlaneUp, keepAlive, storeHeartbeat } from './stand-in/presence.js';
import { storeReport } from './stand-in/reports.js';
import { prune } from './stand-in/retention.js';
import { Tables, type WorldRollout } from './stand-in/tables.js';

export type { WorldNode, WorldRollout } from './stand-in/tables.js';

/**
 * What store/ does for the planner, in memory and on any clock. Each file in stand-in/ follows the store's file
 * of that name, and test/store/conformance.test.ts fails when the two disagree.
 */
export class StandInStore extends Tables {
  /** Replace it to plant a bug. */
  planner = planStep;

  constructor(
    now: () => number,
    /** Smaller than the planner's own, it brings out what only a large fleet would. */
    readonly inboxBatch = BATCH,
  ) {
    super(now);
  }

  get controlPlaneUp(): boolean {
    return isControlPlaneUp(this);
  }

  keepAlive(aliveMs: number, graceMs: number): void {
    keepAlive(this, aliveMs, graceMs);
  }

  enrol(identity: Identity, report: Report, onlineMs: number): void {
    enrolNode(this, identity, report, onlineMs);
  }

  heartbeat(id: string, onlineMs: number, ageMs = 0): void {
    storeHeartbeat(this, id, onlineMs, ageMs);
  }

  report(id: string, report: Report, onlineMs: number, claimed = false): void {
    storeReport(this, id, report, onlineMs, claimed);
  }

  delete(id: string): void {
    deleteNode(this, id);
  }

  /** Adds the patch if it is new, and starts a rollout of it. */
  start(patch: PatchFacts, policy: Policy, selector: Labels = {}, where: string | null = null): WorldRollout {
    if (!this.patches.has(patch.name)) this.patches.set(patch.name, patch);
    return createRollout(this, patch.name, policy, { selector, where });
  }

  act(rollout: WorldRollout, action: RolloutAction): void {
    actOnRollout(this, rollout, action);
  }

  addBuild(patch: string, build: BuildFacts): void {
    addBuild(this, patch, build);
  }

  withdraw(patch: string): void {
    withdrawPatch(this, patch);
  }

  prune(retentionMs: number): void {
    prune(this, retentionMs);
  }

  due(): WorldRollout[] {
    return [...this.rollouts.values()].filter(
      ({ record, inbox }) => inbox.length > 0 || (record.dueAt ?? Infinity) <= this.now(),
    );
  }

  step(rollout: WorldRollout): [Snapshot, Plan] {
    const snapshot = loadSnapshot(this, rollout, this.inboxBatch);
    const plan = this.planner(snapshot);
    applyPlan(this, plan);
    return [snapshot, plan];
  }

  /** Steps every rollout that is due until none is, as the workers would. `onStep` sees each plan once it is applied. */
  work(onStep: (snapshot: Snapshot, plan: Plan) => void = () => undefined): void {
    for (let steps = 0; steps < 10_000; steps++) {
      const [due] = this.due();
      if (!due) return;
      onStep(...this.step(due));
    }
    throw new Error('The planner never comes to rest.');
  }
}
