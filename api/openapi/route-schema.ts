// Turns a line of a route table into the schema that Fastify takes. That one schema both validates requests and
// describes the route in the OpenAPI document, so the two cannot disagree.

import type { FastifySchema } from 'fastify';
import * as z from 'zod';
import { Problem } from '../../protocol/problem.js';
import { type Route, statusOf } from '../../protocol/routes.js';

export interface DescribedRoute extends Omit<Route, 'at' | 'role'> {
  at: string;
  /** Who may call it: an operator's role, or the holder of one of the agents' two secrets, or anybody. */
  role: Route['role'] | 'join' | 'node' | null;
}

export interface RouteSchema extends FastifySchema {
  /** Parts that the document shows, and that Fastify must not act on. */
  describedOnly: Pick<FastifySchema, 'headers' | 'body' | 'response'>;
}

const ACCESS = {
  viewer: { scheme: 'token', text: 'Needs a token of any role.' },
  operator: { scheme: 'token', text: 'Needs an operator or admin token.' },
  admin: { scheme: 'token', text: 'Needs an admin token.' },
  join: { scheme: 'joinToken', text: 'Needs a join token.' },
  node: { scheme: 'nodeCredential', text: "Needs the node's credential." },
} as const;

const BEARER = { type: 'http', scheme: 'bearer' } as const;
export const SECURITY_SCHEMES = { token: BEARER, joinToken: BEARER, nodeCredential: BEARER };

/** A body that is not JSON. */
function opaque(mediaType: string): z.ZodType {
  return mediaType.startsWith('text/') ? z.string() : z.stringFormat('binary', () => true);
}

function content(mediaType: string, schema: z.ZodType): object {
  return { content: { [mediaType]: { schema } } };
}

function successOf({ answer, produces }: DescribedRoute): object {
  if (produces) return content(produces, opaque(produces));
  // @fastify/swagger takes a null schema to mean that there is no body.
  return answer ?? z.null();
}

export function routeSchema(name: string, route: DescribedRoute): RouteSchema {
  const { at, role, summary, params, query, headers, body, consumes } = route;
  const access = role && ACCESS[role];
  return {
    operationId: name,
    summary,
    description: access?.text ?? 'Needs no token.',
    tags: [/ \/v1\/([^/]+)/.exec(at)?.[1] ?? 'service'],
    security: access ? [{ [access.scheme]: [] }] : [],
    // Fastify warns about a key that is there and undefined.
    ...(params && { params }),
    ...(query && { querystring: query }),
    ...(body && { body }),
    ...(consumes && { consumes: [consumes] }),
    response: { [statusOf(route)]: successOf(route), default: content('application/problem+json', Problem) },
    describedOnly: { ...(headers && { headers }), ...(consumes && { body: opaque(consumes) }) },
  };
}

/** For the busiest route: with no response schema, Fastify does not look for a serializer at each request. */
export function withAnswersDescribedOnly({ response, describedOnly, ...rest }: RouteSchema): RouteSchema {
  return { ...rest, describedOnly: { ...describedOnly, response } };
}
