import { EXAMPLES } from '../../planner/dry-run.js';
import { sql } from '../db/sql.js';

/** A `Tally` of the nodes `n` in a group. */
export const TALLY = sql`json_build_object(
  'total', count(*),
  'linux', count(*) FILTER (WHERE n.kernel = 'linux'),
  'in-process', count(*) FILTER (WHERE n.kernel = 'in-process'))`;

/** The columns of a `Group`. */
export const GROUP = sql`${TALLY} AS nodes,
  (SELECT json_agg(json_build_object('id', e.id, 'name', e.name, 'kernel', e.kernel) ORDER BY e.name)
   FROM unnest((array_agg(n.id))[:${EXAMPLES}::int]) AS example(id)
   JOIN nodes e ON e.id = example.id) AS examples`;

/** Only the largest groups are listed. */
export const LARGEST_GROUPS = sql`ORDER BY count(*) DESC, 1, 2 LIMIT 100`;
