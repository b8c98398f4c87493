import type { NodeFacts } from './node-facts.js';
import type { RolloutRecord } from './snapshot.js';
import { kernelOf } from './waves.js';

// A kernel that the waves were not planned over has a build that nothing has tested, so it gets a canary of its own.

/** Whether the node may be dispatched. It becomes its kernel's canary if that needs one. */
export function admitToTrial({ kernels, policy }: RolloutRecord, node: NodeFacts): boolean {
  if (policy.waves[0] === '100%') return true;
  const known = kernels.find(([kernel]) => kernel === kernelOf(node));
  if (!known) kernels.push([kernelOf(node), node.id]);
  return !known || known[1] === null;
}

/** If the canary did not pass, the next node of its kernel takes its place. */
export function endTrial({ kernels }: RolloutRecord, nodeId: string, passed: boolean): void {
  const index = kernels.findIndex(([, canary]) => canary === nodeId);
  const [trial] = index < 0 ? [] : kernels.splice(index, 1);
  if (trial && passed) kernels.push([trial[0], null]);
}
