import { addToTally, emptyTally } from '../protocol/kernel-kind.js';
import type { CauseGroup, DryRun } from '../protocol/rollout.js';
import type { NodeFacts } from './node-facts.js';
import type { Opening } from './waves.js';

export const EXAMPLES = 5;

function addTo(group: Pick<CauseGroup, 'nodes' | 'examples'>, { id, name, kernel }: NodeFacts): void {
  addToTally(group.nodes, kernel, 1);
  if (group.examples.length < EXAMPLES) group.examples.push({ id, name, kernel });
}

export function dryRunOf({ rollout: { patch, policy, approvalWaves }, members }: Opening): DryRun {
  const nodes = emptyTally();
  const waves = new Map<number, DryRun['waves'][number]>();
  const leftOut = new Map<string, CauseGroup>();
  for (const { node, member } of members) {
    const { wave, state, cause, reason } = member;
    const fresh = { nodes: emptyTally(), examples: [] };
    addToTally(nodes, node.kernel, 1);
    if (cause !== null && reason !== null) {
      const group = leftOut.get(reason) ?? { state, cause, reason, ...fresh };
      leftOut.set(reason, group);
      addTo(group, node);
    } else {
      const group: DryRun['waves'][number] = waves.get(wave) ?? {
        wave,
        needsApproval: approvalWaves.includes(wave),
        releases: [],
        ...fresh,
      };
      waves.set(wave, group);
      addTo(group, node);
      if (!group.releases.includes(node.report.release)) group.releases.push(node.report.release);
    }
  }
  return { patch, policy, nodes, waves: [...waves.values()], leftOut: [...leftOut.values()] };
}
