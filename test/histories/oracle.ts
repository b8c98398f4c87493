import { CATALOGUE, cvesOf } from './catalogue.js';

// What a node must run, worked out from what operators did and saw. It shares no code with the planner.

/** One rollout that selects the node, is not rolled back, and has a build for its kernel. */
export interface Claim {
  patch: string;
  replaces: boolean;
  /** `holds`: the node must have it. `due`: it must, unless the policy objects. `open`: it never got its turn. */
  standing: 'holds' | 'due' | 'open';
  /** Whether the node may have been reached all the same, before a pause, an abort or a failure. */
  perhaps: boolean;
}

/** The version of each function that is in force is that of the topmost patch which redirects it. */
export function closedBy(stack: string[]): string[] {
  return Object.values<string>(Object.assign({}, ...stack.map((patch) => CATALOGUE[patch]!.fixes)));
}

/** Nobody can tell which of a patch's functions fix which CVE, so only a patch that is wholly in force is sure. */
export function surelyClosedBy(stack: string[]): string[] {
  const closed = closedBy(stack);
  return stack
    .map(cvesOf)
    .filter((cves) => cves.every((cve) => closed.includes(cve)))
    .flat();
}

function onTop(stack: string[], patch: string): string[] {
  return stack.includes(patch) ? stack : CATALOGUE[patch]!.cumulative ? [patch] : [...stack, patch];
}

/** The stacks that the node may run once all is quiet. There is just one if no rollout was interrupted. */
export function rightStacks(claims: Claim[]): string[][] {
  let stacks: string[][] = [[]];
  for (const { patch, replaces, standing, perhaps } of claims) {
    const next = stacks.flatMap((stack) => {
      const patched = onTop(stack, patch);
      const allowed = replaces || closedBy(stack).every((cve) => closedBy(patched).includes(cve));
      if (standing === 'holds' || (standing === 'due' && allowed)) return [patched];
      return perhaps ? [stack, patched] : [stack];
    });
    stacks = [...new Map(next.map((stack) => [stack.join(), stack])).values()];
  }
  return stacks;
}
