import { beforeAll, describe } from 'vitest';
import { createTestDatabase, type TestDatabase } from '../support/postgres.js';
import { queueBehaviour } from './queue-behaviour.js';

describe('the queue on PostgreSQL', () => {
  let database: TestDatabase;
  beforeAll(async () => {
    database = await createTestDatabase();
    return database.drop;
  });
  queueBehaviour(() => ({ databaseUrl: database.url }));
});
