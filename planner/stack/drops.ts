import { missing, type Objects } from './objects.js';
import { buildFor, chainOf, type Kernel, type Patches, type PatchFacts } from './patch-facts.js';

// What a patch lacks of those that it supersedes. Functions differ between kernels, so like is compared with
// like: the two builds for this kernel, or else the builds for the kernels that both have. Only patches that
// have no kernel in common are compared across kernels.

const IN_PROCESS: Kernel = { kernel: 'in-process', release: '', arch: '' };

export function kernelOfBuild({ release, arch }: Pick<Kernel, 'release' | 'arch'>): Kernel {
  return { kernel: 'linux', release, arch };
}

/** Those of its builds. A patch that has none is judged by its declared objects. */
export function kernelsOf({ builds }: PatchFacts): Kernel[] {
  return builds.length > 0 ? builds.map(kernelOfBuild) : [IN_PROCESS];
}

/** Null where only another kernel's are known. What an operator declared stands for every kernel. */
export function objectsOn(patch: PatchFacts, kernel: Kernel): Objects | null {
  if (kernel.kernel === 'in-process') return patch.objects;
  return buildFor(patch, kernel)?.objects ?? (patch.objectsFrom === 'operator' ? patch.objects : null);
}

/** What the operator and the module's file said that it changes on this kernel. */
export function declaredOn(patch: PatchFacts, kernel: Kernel): Objects {
  const byOperator = patch.objectsFrom === 'operator' ? patch.objects : null;
  return [...(byOperator ?? []), ...(buildFor(patch, kernel)?.fileObjects ?? [])];
}

/** The functions of `older` that `patch` is known to lack on this kernel. */
export function lacking(patch: PatchFacts, older: PatchFacts, kernel: Kernel): string[] {
  const between = (own: Objects | null, needed: Objects | null): string[] | null =>
    own && needed && missing(own, needed);
  const on = (each: Kernel): string[] | null => between(objectsOn(patch, each), objectsOn(older, each));
  const here = on(kernel);
  if (here) return here;
  const elsewhere = patch.builds.map((build) => on(kernelOfBuild(build))).filter((found) => found !== null);
  if (elsewhere.length > 0) return [...new Set(elsewhere.flat())];
  return between(patch.objects, older.objects) ?? [];
}

export interface Drop {
  from: string;
  functions: string[];
}

/**
 * What the patch lacks of its nearest ancestor whose functions are known on this kernel, and of those in between.
 * A flawed build sets no standard. Nothing is asked on behalf of patches beyond one that named the CVEs it drops.
 */
export function dropOn(patch: PatchFacts, kernel: Kernel, patches: Patches): Drop | null {
  for (const older of chainOf(patch, patches).slice(1)) {
    const functions = lacking(patch, older, kernel);
    if (functions.length > 0) return { from: older.name, functions };
    if (older.dropCves !== null || (objectsOn(older, kernel) && !buildFor(older, kernel)?.flaw)) break;
  }
  return null;
}

export function droppedFunctions(patch: PatchFacts, patches: Patches): string[] {
  return [...new Set(kernelsOf(patch).flatMap((kernel) => dropOn(patch, kernel, patches)?.functions ?? []))];
}
