import swagger from '@fastify/swagger';
import type { FastifyInstance } from 'fastify';
import { otherRouteSchema } from './other-routes.js';
import { type OpenApiDocument, referencePage, REFERENCE_POLICY } from './page.js';
import { SWAGGER_OPTIONS } from './swagger-options.js';

/**
 * The API's description for programs at /openapi.json, and for people at /docs. Neither needs a token.
 * Only routes that are added after this call are described.
 */
export async function serveOpenApi(app: FastifyInstance): Promise<void> {
  await app.register(swagger, SWAGGER_OPTIONS);
  // Made on first use, so that starting does not wait for them.
  let json: string | undefined;
  let page: string | undefined;
  app.get('/openapi.json', { schema: otherRouteSchema('openApi') }, (_request, reply) =>
    reply.type('application/json').send((json ??= JSON.stringify(app.swagger()))),
  );
  app.get('/docs', { schema: { hide: true } }, (_request, reply) =>
    reply
      .type('text/html; charset=utf-8')
      .header('content-security-policy', REFERENCE_POLICY)
      .send((page ??= referencePage(app.swagger() as unknown as OpenApiDocument))),
  );
}
