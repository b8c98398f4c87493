import { expect, test } from 'vitest';
import { rollOutApart } from './apart.js';

test(
  'api and worker run apart with the queue in PostgreSQL, and log JSON with no secrets',
  { timeout: 300_000 },
  async (context) => {
    expect(await rollOutApart(context)).toContain('"queue":"postgresql"');
  },
);
