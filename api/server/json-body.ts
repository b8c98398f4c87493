import { isUtf8 } from 'node:buffer';
import type { FastifyInstance } from 'fastify';
import { LIMITS } from '../../protocol/limits.js';
import { Refusal } from '../../protocol/problem.js';

const [QUOTE, BACKSLASH, COMMA] = [0x22, 0x5c, 0x2c];
/** `[` and `{` differ in one bit, and so do `]` and `}`. */
const [BRACE_BIT, OPENER, CLOSER] = [0x20, 0x7b, 0x7d];

/** One pass over the bytes, so that a body built to be slow is refused before anything is made of it. */
function checkShape(body: Buffer): void {
  let depth = 0;
  let items = 0;
  for (let at = 0; at < body.length; at++) {
    const byte = body[at] as number;
    if (byte === QUOTE) {
      for (at++; at < body.length && body[at] !== QUOTE; at++) if (body[at] === BACKSLASH) at++;
    } else if (byte === COMMA) {
      if (++items >= LIMITS.bodyItems)
        throw new Refusal(400, 'too-many', `The body has more than ${LIMITS.bodyItems} items.`);
    } else if ((byte | BRACE_BIT) === OPENER) {
      if (++depth > LIMITS.bodyDepth)
        throw new Refusal(400, 'too-deep', `The body is nested more than ${LIMITS.bodyDepth} deep.`);
    } else if ((byte | BRACE_BIT) === CLOSER) {
      depth--;
    }
  }
}

function refuseProtoKey(key: string, value: unknown): unknown {
  if (key === '__proto__') throw new Error('"__proto__" is not allowed as a key');
  return value;
}

function parseJson(body: Buffer): unknown {
  if (body.length === 0) return undefined;
  if (!isUtf8(body)) throw new Refusal(400, 'invalid', 'The body is not UTF-8.');
  checkShape(body);
  const text = body.toString();
  try {
    // zod would drop that key in silence, and a selector that loses a key selects more nodes.
    const reviver = text.includes('__proto__') || text.includes('\\u00') ? refuseProtoKey : undefined;
    return JSON.parse(text.startsWith('\uFEFF') ? text.slice(1) : text, reviver);
  } catch (error) {
    throw new Refusal(400, 'invalid', `The body is not JSON: ${(error as Error).message}`);
  }
}

/** An empty body is no body, whatever its type: many clients label every POST. */
export function acceptJson(app: FastifyInstance): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('application/json', { parseAs: 'buffer' }, (_request, body: Buffer, done) => {
    let parsed: unknown;
    try {
      parsed = parseJson(body);
    } catch (error) {
      return done(error as Error);
    }
    done(null, parsed);
  });
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body: Buffer, done) =>
    done(body.length === 0 ? null : new Refusal(415, 'media-type', 'Send the body as application/json.')),
  );
}
