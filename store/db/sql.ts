import type { Queryable } from './database.js';
import { Prisma } from '../generated/client.js';

export type Sql = Prisma.Sql;
export const { sql, empty } = Prisma;

/** Rows as one JSON value, which is several times faster than Prisma's decoding of each cell. */
export async function selectRows<Row>(db: Queryable, query: Sql, withClause: Sql = empty): Promise<Row[]> {
  const [{ rows }] = await db.$queryRaw<
    [{ rows: string | null }]
  >`${withClause} SELECT json_agg(q)::text AS rows FROM (${query}) q`;
  return rows === null ? [] : (JSON.parse(rows) as Row[]);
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
