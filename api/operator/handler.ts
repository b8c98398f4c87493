import type { FastifyReply, FastifyRequest } from 'fastify';
import type * as z from 'zod';
import type { AnswerOf, RouteName, Routes } from '../../protocol/routes.js';
import type { Token } from '../../protocol/token.js';

type Parsed<N extends RouteName, Part extends string> =
  Routes[N] extends Record<Part, infer S> ? z.output<S> : unknown;

/** A request that has passed its route's role and schemas. */
export interface Call<N extends RouteName> {
  params: Parsed<N, 'params'>;
  query: Parsed<N, 'query'>;
  body: Parsed<N, 'body'>;
  token: Token;
  /** For the audit log. */
  actor: string;
  request: FastifyRequest;
  reply: FastifyReply;
}

type Answer<N extends RouteName> = Routes[N] extends { answer: unknown } ? AnswerOf<N> : unknown;

export type Handlers<Names extends RouteName = RouteName> = {
  [N in Names]: (call: Call<N>) => Promise<Answer<N>> | Answer<N>;
};
