import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { FastifyError, FastifyReply, FastifyRequest } from 'fastify';
import type * as z from 'zod';
import { fieldErrors, type Problem, Refusal } from '../../protocol/problem.js';
import { isTransient } from '../../store/db/database.js';

const MEDIA_TYPE = 'application/problem+json';
const ERRORS_SHOWN = 20;
const FIELD_SHOWN = 200;
const RETRY_AFTER_SECONDS: Partial<Record<number, number>> = { 429: 60, 503: 2 };

export function invalid(issues: readonly z.core.$ZodIssue[], part: string): Refusal {
  if (
    part === 'params' &&
    issues.every((issue) => issue.code === 'invalid_format' && issue.format === 'guid')
  ) {
    return new Refusal(404, 'not-found', 'Nothing has that id: ids are UUIDs.');
  }
  const errors = fieldErrors(issues.slice(0, ERRORS_SHOWN))
    .slice(0, ERRORS_SHOWN)
    .map(({ field, message }) => ({ field: field.slice(0, FIELD_SHOWN) || part, message }));
  return new Refusal(
    400,
    'invalid',
    errors.map(({ field, message }) => `${field}: ${message}`).join('; '),
    errors,
  );
}

function problemOf({ status, code, message, errors }: Refusal): Problem {
  return {
    type: 'about:blank',
    title: STATUS_CODES[status] ?? 'Error',
    status,
    detail: message,
    code,
    errors,
  };
}

function refusalOf(error: FastifyError, request: FastifyRequest): Refusal {
  if (error instanceof Refusal) return error;
  const status = error.statusCode ?? 500;
  if (status === 413) {
    return new Refusal(413, 'too-large', `The body is larger than ${request.routeOptions.bodyLimit} bytes.`);
  }
  if (status >= 400 && status < 500) return new Refusal(status, 'bad-request', error.message);
  if (isTransient(error))
    return new Refusal(503, 'unavailable', 'The database cannot be reached. Try again shortly.');
  request.log.error(
    { err: error, method: request.method, route: request.routeOptions.url },
    'a request failed',
  );
  return new Refusal(500, 'internal', 'The server failed. Its log says why.');
}

/** Every error leaves as an RFC 9457 problem document. */
export function answerError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const refusal = refusalOf(error, request);
  const retryAfter = RETRY_AFTER_SECONDS[refusal.status];
  if (retryAfter !== undefined) reply.header('retry-after', retryAfter);
  if (refusal.status === 401) reply.header('www-authenticate', 'Bearer');
  reply
    .code(refusal.status)
    .type(MEDIA_TYPE)
    .send(JSON.stringify(problemOf(refusal)));
}

/** For what is not even HTTP, or has headers past Node's limit. */
export function answerClientError(error: Error & { code?: string }, socket: Socket): void {
  const status = { HPE_HEADER_OVERFLOW: 431, ERR_HTTP_REQUEST_TIMEOUT: 408 }[error.code ?? ''] ?? 400;
  const body = JSON.stringify(problemOf(new Refusal(status, 'bad-request', error.message)));
  const head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nconnection: close\r\ncontent-type: ${MEDIA_TYPE}`;
  if (socket.writable) socket.write(`${head}\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
  socket.destroy();
}
