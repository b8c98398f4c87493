import Fastify from 'fastify';
import type * as z from 'zod';
import { AGENT_PATHS, SyncRequest } from '../protocol/sync.js';

// The floor: a bare Fastify route that validates a sync's body and answers.
const app = Fastify();
app.setValidatorCompiler<z.ZodType>(({ schema }) => (data) => {
  const parsed = schema.safeParse(data);
  return parsed.success ? { value: parsed.data } : { error: parsed.error };
});
app.post(AGENT_PATHS.sync, { schema: { body: SyncRequest } }, () => ({
  status: 'ok',
  nextMs: 30_000,
  watched: false,
}));
process.once('SIGTERM', () => process.exit());
console.log(await app.listen({ host: '127.0.0.1', port: 0 }));
