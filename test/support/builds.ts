import type { BuildFacts } from '../../planner/stack/patch-facts.js';
import type { Database } from '../../store/db/database.js';
import { addBuild } from '../../store/patches/builds.js';

/** For tests in which no node loads a file. */
export async function addEmptyBuild(db: Database, patch: string, { flaw, objects, ...build }: BuildFacts) {
  const file = { module: patch, vermagic: `${build.release} SMP`, size: 1, moduleSigned: false };
  const facts = { ...build, ...file, objects: objects && [...objects], states: null };
  await addBuild(db, patch, { facts, bytes: new Uint8Array() }, 'token:test');
}
