// The `fetch` of Node 20 cannot use a proxy. This stands in for it, and fails as it does: with the signal's
// reason, or with a TypeError that has a cause. It follows no redirects.
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import type { Send } from '../../protocol/client.js';
import type { OutboundProxy } from '../../protocol/proxy.js';
import { openTunnel, schemeOf, tunnelled } from '../../protocol/tunnel.js';

const WITHOUT_BODY = [204, 205, 304];

export function proxiedFetch(proxy: OutboundProxy): Send {
  return async (url, { method, headers, body, signal }) => {
    function fail(cause: unknown): never {
      signal?.throwIfAborted();
      throw new TypeError('fetch failed', { cause });
    }
    async function* chunksOf(answer: IncomingMessage): AsyncGenerator<Uint8Array> {
      try {
        yield* answer;
      } catch (error) {
        fail(error);
      }
    }

    const bytes = body instanceof Blob ? new Uint8Array(await body.arrayBuffer()) : body;
    const scheme = schemeOf(url);
    const agent = tunnelled(new scheme.Agent(), url, () => openTunnel(proxy, url, signal));
    const answer = await new Promise<IncomingMessage>((resolve, reject) => {
      scheme.request(url, { method, headers, agent, signal }, resolve).on('error', reject).end(bytes);
    }).catch(fail);
    const { statusCode: status = 0, statusMessage: statusText, headersDistinct } = answer;
    const init = {
      status,
      statusText,
      headers: Object.entries(headersDistinct).map(([name, values = []]) => [name, values.join(', ')]),
    };
    if (!WITHOUT_BODY.includes(status))
      return new Response(Readable.toWeb(Readable.from(chunksOf(answer))), init);
    answer.resume();
    return new Response(null, init);
  };
}
