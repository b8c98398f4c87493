import type { NodeStatus } from '../../protocol/node.js';
import type { MemberState, RolloutState } from '../../protocol/rollout.js';
import { Prisma } from '../generated/client.js';
import type { Queryable } from './database.js';

export type Sql = Prisma.Sql;
export const { sql } = Prisma;

/**
 * The rows of a query, or of a statement with RETURNING. They come as one JSON value, which is several
 * times faster than Prisma's decoding of each cell. Rows that hold stored JSON go through `parseRows`.
 */
export function selectRows<Row>(db: Queryable, query: Sql): Promise<Row[]> {
  return selectRowsWith(db, {}, query);
}

/** Runs the named steps and then `query`, which may read them, as one statement and so in one round trip. */
export async function selectRowsWith<Row>(
  db: Queryable,
  steps: Record<string, Sql>,
  query: Sql,
): Promise<Row[]> {
  const named = Object.entries({ ...steps, answer: query }).map(
    ([name, step]) => sql`${Prisma.raw(name)} AS (${step})`,
  );
  const [{ rows }] = await db.$queryRaw<[{ rows: string | null }]>`
    WITH ${Prisma.join(named)} SELECT json_agg(answer)::text AS rows FROM answer`;
  return rows === null ? [] : (JSON.parse(rows) as Row[]);
}

/** For the sets in protocol/states.ts. Their words are ours, and as literals they let PostgreSQL plan by them. */
export function oneOf(column: Sql, states: readonly (RolloutState | MemberState | NodeStatus)[]): Sql {
  return sql`${column} IN (${Prisma.raw(states.map((state) => `'${state}'`).join(', '))})`;
}

export function milliseconds(value: Sql | number): Sql {
  return sql`${value}::float8 * interval '1 ms'`;
}

/** A value as one jsonb parameter. A batch goes through `jsonb_to_recordset`. */
export function jsonb(value: unknown): Sql {
  return sql`${JSON.stringify(value)}::jsonb`;
}

export function uuids(ids: readonly string[]): Sql {
  return sql`${`{${ids.join(',')}}`}::text::uuid[]`;
}

export function epochMs(column: Sql): Sql {
  return sql`round(date_part('epoch', ${column}) * 1000)`;
}

export function fromEpochMs(value: Sql | number): Sql {
  return sql`to_timestamp(${value}::float8 / 1000)`;
}

export function iso(column: Sql): Sql {
  return sql`to_char(${column} AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`;
}

/** The conditions that apply, as one. */
export function allOf(...conditions: (Sql | false | undefined | null | '')[]): Sql {
  const present = conditions.filter((condition): condition is Sql => Boolean(condition));
  return present.length > 0 ? Prisma.join(present, ' AND ') : sql`true`;
}

export function unionOf(queries: Sql[]): Sql {
  return Prisma.join(queries, ') UNION (', '(', ')');
}

/** For a Json column that may be SQL's NULL. */
export function jsonOrNull(value: object | null | undefined): Prisma.InputJsonValue | typeof Prisma.DbNull {
  return (value as Prisma.InputJsonValue | null | undefined) ?? Prisma.DbNull;
}

export function* chunksOf<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}
