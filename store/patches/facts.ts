import type { Patches } from '../../planner/stack/patch-facts.js';
import type { Queryable } from '../db/database.js';
import { factsOfAll, findChains } from './rows.js';

/** These patches and all that they supersede. A name that the database lacks is left out. */
export async function loadPatches(db: Queryable, names: Iterable<string>): Promise<Patches> {
  return factsOfAll(await findChains(db, names));
}
