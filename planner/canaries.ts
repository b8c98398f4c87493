import type { RolloutRecord } from './rollout-record.js';
import { kernelName, type NodeFacts } from './stack/node-facts.js';

// A kernel that the waves were not planned over has a build that nothing has tested, so it gets a canary.

/** Whether the node may be dispatched. It becomes its kernel's canary if that needs one. */
export function passesCanaryRule({ kernels, policy }: RolloutRecord, node: NodeFacts): boolean {
  if (policy.waves[0] === '100%') return true;
  const known = kernels.find(([kernel]) => kernel === kernelName(node));
  if (!known) kernels.push([kernelName(node), node.id]);
  return !known || known[1] === null;
}

/** If the canary did not pass, the next node of its kernel takes its place. */
export function endCanary({ kernels }: RolloutRecord, nodeId: string, passed: boolean): void {
  const index = kernels.findIndex(([, canary]) => canary === nodeId);
  const [ended] = index < 0 ? [] : kernels.splice(index, 1);
  if (ended && passed) kernels.push([ended[0], null]);
}
