import { countsOf, inFlight } from '../planner/member-counts.js';
import type { NodeFacts } from '../planner/node-facts.js';
import { BATCH } from '../planner/nodes-to-load.js';
import { planStep } from '../planner/plan.js';
import type { Plan, Snapshot } from '../planner/snapshot.js';
import { kernelOf } from '../planner/waves.js';
import type { Database } from '../store/db/database.js';
import { takeDispatchLock } from '../store/db/locks.js';
import { learnObjects } from '../store/patches/learn-objects.js';
import { findPatch, loadPatchFacts } from '../store/patches/patches.js';
import { applyPlan } from '../store/rollouts/apply-plan.js';
import { loadSnapshot } from '../store/rollouts/load-snapshot.js';
import { lockRollout, toRecord } from '../store/rollouts/row.js';

const LONGEST_REST_MS = 200;

export interface Stepped {
  again: boolean;
  dueInMs: number | null;
  /** The least time to leave before the next step. */
  restMs: number;
}

/** One node of each real kernel that completed the patch in this step. A simulated one only repeats what it was told. */
function newlyPatched({ subjects }: Snapshot, { members }: Plan): NodeFacts[] {
  const done = subjects.filter(({ node, member }) => {
    const state = members.get(node.id)?.state;
    return (
      node.kernel === 'linux' && member?.state === 'applying' && (state === 'soaking' || state === 'patched')
    );
  });
  return [...new Map(done.map(({ node }) => [kernelOf(node), node])).values()];
}

/**
 * A step costs much the same for one change as for a hundred, so with many nodes in flight it pays to let changes
 * gather. With few it would only delay the end of a wave.
 */
function restMs({ subjects }: Snapshot, { rollout }: Plan): number {
  return subjects.length >= BATCH ? 0 : Math.min(LONGEST_REST_MS, inFlight(countsOf(rollout.memberCounts)));
}

/** Plans and applies one step under the rollout's lock, so that any number of workers may ask for it. */
export async function stepRollout(db: Database, id: string): Promise<Stepped> {
  return db.transaction(async (tx) => {
    await takeDispatchLock(tx, 'shared');
    const row = await lockRollout(tx, id);
    if (!row) return { again: false, dueInMs: null, restMs: 0 };
    const patch = await findPatch(tx, row.patchName);
    const snapshot = await loadSnapshot(tx, toRecord(row), await loadPatchFacts(tx, patch));
    const plan = planStep(snapshot);
    await applyPlan(tx, plan, snapshot.now);
    for (const node of newlyPatched(snapshot, plan))
      await learnObjects(tx, await findPatch(tx, patch.name), node);
    const dueInMs = plan.rollout.dueAt === null ? null : Math.max(0, plan.rollout.dueAt - snapshot.now);
    return { again: dueInMs === 0, dueInMs, restMs: restMs(snapshot, plan) };
  });
}
