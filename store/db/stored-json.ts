import type * as z from 'zod';
import { fieldErrors } from '../../protocol/problem.js';
import type { Queryable } from './database.js';
import { selectRows, type Sql } from './sql.js';

// JSON in the database may have been written by any earlier release. It is parsed through its schema and
// never cast, which is what gives a new field its default.

/** `what` names the value in the error, such as `the policy of rollout ID`. */
export function parseStored<Value>(schema: z.ZodType<Value>, json: unknown, what: string): Value {
  const { success, data, error } = schema.safeParse(json);
  if (success) return data;
  const [first] = fieldErrors(error.issues);
  throw new Error(
    `The database holds ${what} in a form that cannot be read: ${first?.field}: ${first?.message}`,
  );
}

/** So that an error says which row to look at. */
function idOf(row: unknown): string {
  const { id, node } = row as { id?: unknown; node?: unknown };
  if (typeof node === 'object' && node !== null) return idOf(node);
  const found = id ?? node;
  return typeof found === 'string' ? ` (${found})` : '';
}

/** For a query whose rows hold stored JSON. */
export async function parseRows<Row>(
  db: Queryable,
  row: z.ZodType<Row>,
  what: string,
  query: Sql,
): Promise<Row[]> {
  return (await selectRows<unknown>(db, query)).map(
    (json) => row.safeParse(json).data ?? parseStored(row, json, what + idOf(json)),
  );
}
