import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestProject } from 'vitest/node';
import { startEmbeddedPostgres } from '../../store/embedded/postgres.js';
import { migrate } from '../../store/db/migrate.js';
import { databaseUrl, query, TEMPLATE } from './postgres-query.js';

declare module 'vitest' {
  interface ProvidedContext {
    postgresUrl: string;
  }
}

/** One server for each run, with its own folder and port, and a migrated template to clone. */
export default async function setup(project: TestProject) {
  const folder = await mkdtemp(join(tmpdir(), 'klpfleet-test-'));
  const postgres = await startEmbeddedPostgres({ folder, durable: false });
  async function teardown() {
    await postgres.stop();
    await rm(folder, { recursive: true });
  }
  try {
    await query(postgres.url, `CREATE DATABASE ${TEMPLATE}`);
    await migrate(databaseUrl(postgres.url, TEMPLATE));
  } catch (error) {
    await teardown();
    throw error;
  }
  project.provide('postgresUrl', postgres.url);
  return teardown;
}
