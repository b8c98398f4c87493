import type { PatchObject } from '../../protocol/livepatch.js';
import { functionsOf } from './objects.js';
import { buildFor, chainOf, type Kernel, type Patches, type PatchFacts } from './patch-facts.js';

// A patch in force is credited with a CVE only while the functions that fix it are in force:
// - It must have every function of the patch that first named the CVE, unless an operator vouched for it.
// - Nothing above it in the stack may redirect one of those functions, unless that closes the CVE too.
// Where functions are not known, there is only the operator's word, and that is taken.

type Objects = readonly PatchObject[];

/** Functions differ between kernels, so those of one build say nothing of another's. */
function objectsOn(patch: PatchFacts, kernel: Kernel): Objects | null {
  if (kernel.kernel === 'in-process') return patch.objects;
  return buildFor(patch, kernel)?.objects ?? (patch.objectsFrom === 'operator' ? patch.objects : null);
}

function keepsFunctions(patch: PatchFacts, origin: PatchFacts, kernel: Kernel): boolean {
  const [own, needed] = [objectsOn(patch, kernel), objectsOn(origin, kernel)];
  const [newer, older] = own && needed ? [own, needed] : [patch.objects, origin.objects];
  if (!newer || !older) return true;
  const present = new Set(functionsOf(newer));
  return functionsOf(older).every((name) => present.has(name));
}

function functionsOn(patch: PatchFacts, kernel: Kernel): string[] {
  return functionsOf(objectsOn(patch, kernel) ?? patch.objects ?? []);
}

/** For each CVE that the patch closes on this kernel, the functions that fix it. */
function fixesOf(patch: PatchFacts, kernel: Kernel, patches: Patches): Map<string, string[]> {
  const fixes = new Map<string, string[]>();
  const claimed = new Set(patch.cves);
  const own = functionsOn(patch, kernel);
  // An operator who says which CVEs a patch gives up vouches that it fixes the rest of its chain.
  let measure: PatchFacts | null = null;
  for (const origin of chainOf(patch, patches)) {
    const fixer = measure ?? origin;
    if (origin.dropCves !== null) measure ??= origin;
    if (!keepsFunctions(patch, fixer, kernel)) continue;
    const needed = new Set(functionsOn(fixer, kernel));
    const shared = own.filter((name) => needed.has(name));
    for (const cve of origin.ownCves) {
      if (claimed.has(cve) && !fixes.has(cve)) fixes.set(cve, shared.length > 0 ? shared : own);
    }
  }
  return fixes;
}

/**
 * The CVEs that a stack closes, each with the patch that is credited. `stack` is oldest first, and
 * `overridden` are functions that someone else's livepatch has redirected on top of ours.
 */
export function cvesClosedBy(
  stack: readonly string[],
  kernel: Kernel,
  patches: Patches,
  overridden: readonly string[] = [],
): Map<string, string> {
  const closed = new Map<string, string>();
  const inForce = new Map(overridden.map((name) => [name, new Set<string>()]));
  for (const patch of stack.toReversed().flatMap((name) => patches.get(name) ?? [])) {
    const fixes = fixesOf(patch, kernel, patches);
    for (const [cve, functions] of fixes) {
      const intact = functions.every((name) => inForce.get(name)?.has(cve) ?? true);
      if (intact && !closed.has(cve)) closed.set(cve, patch.name);
    }
    const closes = new Set(fixes.keys());
    for (const name of functionsOn(patch, kernel)) if (!inForce.has(name)) inForce.set(name, closes);
  }
  return closed;
}
