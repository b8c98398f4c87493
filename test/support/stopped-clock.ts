import type { Database } from '../../store/db/database.js';
import { query } from './postgres.js';

/**
 * Call it before the store connects. A schema that comes before pg_catalog in the search path hides PostgreSQL's
 * clocks from the store's queries.
 */
export async function stopTheClock(url: string, at: number): Promise<void> {
  const clocks = ['now', 'clock_timestamp', 'statement_timestamp'].map(
    (name) => `CREATE FUNCTION virtual.${name}() RETURNS timestamptz STABLE LANGUAGE sql
               AS 'SELECT at FROM virtual.clock';`,
  );
  await query(
    url,
    `CREATE SCHEMA virtual;
     CREATE TABLE virtual.clock AS SELECT to_timestamp(${at / 1000}) AS at;
     ${clocks.join('\n')}
     ALTER DATABASE ${new URL(url).pathname.slice(1)} SET search_path = public, virtual, pg_catalog`,
  );
}

export async function advanceClock(db: Database, ms: number): Promise<void> {
  await db.prisma.$executeRaw`UPDATE virtual.clock SET at = at + ${ms}::int * interval '1 ms'`;
}
