import type { Build, Patch } from '../../protocol/patch.js';

// What is allowed, and seldom meant. Otherwise an operator would first hear of it from a canary.

function kernelText({ release, arch }: Build): string {
  return `${release} on ${arch}`;
}

function functionsOf({ objects }: Build): string[] {
  // A symbol's position may well differ between kernels.
  return (objects ?? []).flatMap(({ name: object, funcs }) => funcs.map(({ name }) => `${object}:${name}`));
}

function unrelatedBuilds({ builds }: Patch): string[] {
  const [first, ...others] = builds.filter((build) => functionsOf(build).length > 0);
  if (!first) return [];
  const wanted = new Set(functionsOf(first));
  return others
    .filter((build) => !functionsOf(build).some((func) => wanted.has(func)))
    .map(
      (build) =>
        `The build for ${kernelText(build)} patches ${functionsOf(build).join(', ')}, but the one for ${kernelText(first)} patches ${[...wanted].join(', ')}. They share no function.`,
    );
}

function gapsAgainst(older: Patch, { name, builds }: Patch): string[] {
  const modules = new Map(builds.map((build) => [kernelText(build), build.module]));
  const missing = older.builds.map(kernelText).filter((kernel) => !modules.has(kernel));
  const clashing = older.builds.filter((build) => modules.get(kernelText(build)) === build.module);
  return [
    missing.length > 0 &&
      `${name} has no build for ${missing.length} of the ${older.builds.length} kernels of ${older.name}: ${missing.join(', ')}.`,
    clashing.length > 0 &&
      `${name} has the same module name as ${older.name} for ${clashing.map(kernelText).join(', ')}. A kernel cannot load both, so build it under a new name.`,
  ].filter((warning) => warning !== false);
}

/** `older` is the patch that it supersedes. `guessed` says that nobody and no file gave its type. */
export function patchWarnings(patch: Patch, older: Patch | null, guessed: boolean): string[] {
  const guess = `The module does not say whether it replaces earlier patches, so ${patch.name} is taken as cumulative. If it stacks, delete the patch and add it with --stacked.`;
  return [
    ...(guessed ? [guess] : []),
    ...unrelatedBuilds(patch),
    ...(older ? gapsAgainst(older, patch) : []),
  ];
}
