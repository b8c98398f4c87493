import type { Patches, PatchFacts } from '../../planner/stack/patch-facts.js';
import type { Queryable } from '../db/database.js';
import { findPatches, type StoredPatch } from './patches.js';

export function factsOfPatch(patch: StoredPatch): PatchFacts {
  const { name, replace, supersedes, cves, ownCves, dropCves, objects, objectsFrom, withdrawnAt } = patch;
  const builds = patch.builds.map((build) => {
    const { release, arch, sha256, shownObjects, flaw } = build;
    return { release, arch, sha256, replace: build.replace, objects: shownObjects ?? build.objects, flaw };
  });
  return {
    name,
    replace,
    supersedes,
    cves,
    ownCves,
    dropCves,
    objects,
    objectsFrom,
    withdrawnAt: withdrawnAt?.getTime() ?? null,
    builds,
  };
}

/** These patches and all that they supersede. A name that the database lacks is left out. */
export async function loadPatches(db: Queryable, names: Iterable<string>): Promise<Patches> {
  const chains = await db.$queryRaw<{ name: string }[]>`
    WITH RECURSIVE chain AS (
      SELECT name, supersedes FROM patches WHERE name = ANY (${[...new Set(names)]}::text[])
      UNION
      SELECT p.name, p.supersedes FROM patches p JOIN chain ON p.name = chain.supersedes
    )
    SELECT name FROM chain`;
  const patches = await findPatches(
    db,
    chains.map(({ name }) => name),
  );
  return new Map(patches.map((patch) => [patch.name, factsOfPatch(patch)]));
}
