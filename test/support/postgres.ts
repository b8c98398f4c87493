import { randomBytes } from 'node:crypto';
import { inject } from 'vitest';
import { databaseUrl, query, TEMPLATE } from './postgres-query.js';

export { query };

export interface TestDatabase {
  url: string;
  drop(): Promise<void>;
}

/** A database of the caller's own on this run's server: migrated, unless `empty`. */
export async function createTestDatabase({ empty = false } = {}): Promise<TestDatabase> {
  const server = inject('postgresUrl');
  const name = `test_${randomBytes(8).toString('hex')}`;
  await query(server, `CREATE DATABASE ${name} TEMPLATE ${empty ? 'template0' : TEMPLATE}`);
  return {
    url: databaseUrl(server, name),
    drop: async () => void (await query(server, `DROP DATABASE IF EXISTS ${name} WITH (FORCE)`)),
  };
}
