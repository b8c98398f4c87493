import type { Cause } from '../protocol/cause.js';
import type { Policy } from '../protocol/policy.js';
import type { NodeFacts } from './node-facts.js';
import type { PatchFacts } from './snapshot.js';

export interface Why {
  cause: Cause;
  reason: string;
}

export const OFFLINE: Why = {
  cause: 'offline',
  reason: 'The node is offline. It gets its turn when it returns.',
};
export const CONFLICT: Why = { cause: 'conflict', reason: 'Two live machines claim this node.' };
export const DELETED: Why = { cause: 'deleted', reason: 'The node was deleted.' };

export function isOnline(node: NodeFacts, now: number): boolean {
  return node.onlineUntil > now;
}

function buildFor(
  patch: PatchFacts,
  { kernel, report }: NodeFacts,
): PatchFacts['builds'][number] | undefined {
  if (kernel !== 'linux') return undefined;
  return patch.builds.find(({ release, arch }) => release === report.release && arch === report.arch);
}

/** A module that replaces does so whatever its patch declares. */
export function replaces(patch: PatchFacts, node: NodeFacts): boolean {
  return patch.replace || buildFor(patch, node)?.replace === true;
}

/** Why there is nothing that this node's kernel could load, if so. */
export function missingBuild(patch: PatchFacts, node: NodeFacts): Why | null {
  const { release, arch, livepatch } = node.report;
  if (!livepatch) return { cause: 'no-livepatch', reason: 'The kernel has no livepatch support.' };
  if (node.kernel === 'in-process') {
    const reason = `No build for an in-process kernel: the objects of ${patch.name} are not known.`;
    return patch.hasObjects ? null : { cause: 'no-build', reason };
  }
  if (buildFor(patch, node)) return null;
  return { cause: 'no-build', reason: `No build of ${patch.name} for kernel ${release} on ${arch}.` };
}

/** Why this node must be skipped, if so. */
export function obstacle(patch: PatchFacts, policy: Policy, node: NodeFacts): Why | null {
  if (node.deleted) return DELETED;
  if (node.conflict) return CONFLICT;
  const missing = missingBuild(patch, node);
  if (missing) return missing;
  const { patches, loadsDisabled } = node.report;
  // What follows only stands in the way of a load.
  if (patches.some(({ name, enabled }) => name === patch.name && enabled)) return null;
  if (node.needsReboot) {
    return {
      cause: 'needs-reboot',
      reason: 'A transition was forced here, so the node needs a reboot first.',
    };
  }
  if (loadsDisabled !== null) {
    return { cause: 'loads-disabled', reason: `Loading is switched off on the node: ${loadsDisabled}` };
  }
  const newer = patches.find(({ name, enabled }) => enabled && patch.supersededBy.includes(name ?? ''));
  if (newer && policy.newerPatches === 'keep') {
    const reason = `The node runs ${newer.name}, which supersedes ${patch.name}. "newerPatches: replace" allows a downgrade.`;
    return { cause: 'superseded', reason };
  }
  const foreign = patches.find(({ name }) => name === null);
  if (foreign && policy.foreignPatches === 'keep' && replaces(patch, node)) {
    const reason = `It would replace ${foreign.module}, which someone else loaded. "foreignPatches: replace" allows that.`;
    return { cause: 'foreign-patch', reason };
  }
  return null;
}

/** Our patches that the node runs or is switching to, oldest first. */
export function stackOf({ report }: NodeFacts): string[] {
  const enabled = report.patches.filter((patch) => patch.enabled);
  const base = enabled.findLastIndex(({ replace }) => replace === true);
  return enabled.slice(Math.max(base, 0)).flatMap(({ name }) => name ?? []);
}
