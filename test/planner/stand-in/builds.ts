// Stands in for store/patches/builds.ts.
import type { BuildFacts } from '../../../planner/stack/patch-facts.js';
import { reconsiderSkipped } from './inbox.js';
import type { Tables } from './tables.js';

/** The caller has decided that the build is to be taken. */
export function addBuild(db: Tables, name: string, build: BuildFacts): void {
  const patch = db.patches.get(name)!;
  db.patches.set(name, { ...patch, builds: [...patch.builds, build] });
  reconsiderSkipped(db, name);
}
