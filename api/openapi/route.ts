import type { FastifyInstance } from 'fastify';
import { openApiDocument } from './document.js';
import { referencePage, REFERENCE_POLICY } from './page.js';

/** The API's description for programs at /openapi.json, and for people at /docs. Neither needs a token. */
export function serveOpenApi(app: FastifyInstance): void {
  // Made on first use, so that starting does not wait for them.
  let json: string | undefined;
  let page: string | undefined;
  app.get('/openapi.json', (_request, reply) =>
    reply.type('application/json').send((json ??= JSON.stringify(openApiDocument()))),
  );
  app.get('/docs', (_request, reply) =>
    reply
      .type('text/html; charset=utf-8')
      .header('content-security-policy', REFERENCE_POLICY)
      .send((page ??= referencePage(openApiDocument()))),
  );
}
