// The agents' way to the control plane: one address that outlasts the servers, and that can cut single nodes off.
// A request that cannot pass is held, not refused, so that no test waits for an agent's backoff.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

export class Network {
  url = '';
  /** Null holds every request. */
  server: string | null = null;
  /** Names of nodes. */
  readonly cutOff = new Set<string>();
  /** For each node's name, how many of its requests have been answered with success. */
  readonly answered = new Map<string, number>();
  /** Every answer of 4xx or 500. */
  readonly refusals: string[] = [];
  private readonly names = new Map<string, string>();
  private readonly listener = createServer((request, response) => {
    this.forward(request, response).catch(() => response.destroy());
  });

  async listen() {
    await once(this.listener.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${(this.listener.address() as AddressInfo).port}`;
  }

  close() {
    this.listener.close().closeAllConnections();
  }

  private async forward(request: IncomingMessage, response: ServerResponse) {
    const sent = await buffer(request);
    const enrolling = request.url!.endsWith('/enrol');
    const name = enrolling ? JSON.parse(String(sent)).name : this.names.get(request.headers.authorization!);
    const { connection: _, host: __, ...headers } = request.headers as Record<string, string>;
    const passes = () => this.server !== null && !this.cutOff.has(name);
    for (; !request.socket.destroyed; await sleep(200)) {
      if (!passes()) continue;
      const init = { method: request.method, headers, body: sent.length > 0 ? sent : undefined };
      const answer = await fetch(this.server! + request.url, init).catch(() => null);
      const body = await answer?.arrayBuffer().then(Buffer.from, () => null);
      // An answer to a poll that was held when the node was cut off is lost.
      if (!answer || !body || !passes()) continue;
      if (answer.ok) this.answered.set(name, (this.answered.get(name) ?? 0) + 1);
      else if (answer.status <= 500) this.refusals.push(`${name}: ${answer.status} ${body}`);
      if (answer.ok && enrolling) this.names.set(`Bearer ${JSON.parse(String(body)).credential}`, name);
      response.writeHead(answer.status, { 'content-type': answer.headers.get('content-type') ?? '' });
      return void response.end(body);
    }
  }
}
