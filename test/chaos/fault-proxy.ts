import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../agent/kernel/random.js';
import { AGENT_PATHS } from '../../protocol/sync.js';

const DELAY_MS = [100, 1500] as const;
const PASSED_HEADERS = ['authorization', 'content-type', 'idempotency-key'];

export type Mishap = 'drop' | 'delay' | 'repeat' | 'lose-answer';

/** Taken in turn by each caller, so that all are sure to happen and nobody fails often in a row. */
const TURNS: Record<'read' | 'write' | 'operator', (Mishap | null)[]> = {
  read: ['drop', 'delay', 'repeat', null],
  write: ['lose-answer', 'repeat', 'drop', 'delay', null],
  // A repeat of a pause that came after the resume would be a new pause.
  operator: ['lose-answer', null, 'drop', 'delay'],
};

interface Call {
  path: string;
  init: RequestInit & { headers: Record<string, string> };
}

/** A load balancer on loopback that sends each request to any live API, and misbehaves on demand. */
export class FaultProxy {
  lossy = false;
  readonly mishaps = new Set<Mishap>();
  /** The newest report that an API has acknowledged, by node name. */
  readonly acknowledged = new Map<string, number>();

  private readonly server = createServer((request, response) => {
    this.relay(request, response).catch(() => response.destroy());
  });
  private readonly random = new Random(1);
  private readonly names = new Map<string, string>();
  private readonly turns = new Map<string, number>();
  private partition: { names: string[]; healed: Promise<void> } | null = null;

  constructor(private readonly upstreams: () => string[]) {}

  async listen(): Promise<string> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  close(): void {
    this.server.close().closeAllConnections();
  }

  /** Holds back these nodes' requests and answers. The function returned lets them all through at once. */
  cutOff(names: string[]): () => void {
    let heal = () => {};
    this.partition = { names, healed: new Promise((resolve) => (heal = resolve)) };
    return heal;
  }

  private async relay(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const body = await text(request);
    const sent = JSON.parse(body || '{}');
    const passed = PASSED_HEADERS.filter((header) => header in request.headers);
    const headers = Object.fromEntries(passed.map((header) => [header, String(request.headers[header])]));
    const call = { path: request.url!, init: { method: request.method, headers, body: body || undefined } };
    const node = call.path === AGENT_PATHS.enrol ? sent.name : this.names.get(headers.authorization!);

    const mishap = this.lossy
      ? this.nextMishap(node ?? call.path, node && (sent.report ? 'write' : 'read'))
      : null;
    if (mishap && mishap !== 'lose-answer') this.mishaps.add(mishap);
    if (mishap === 'drop') return void response.destroy();
    if (mishap === 'delay') await sleep(this.random.within(DELAY_MS));
    if (mishap === 'repeat') {
      for (const lateMs of [0, this.random.within(DELAY_MS)])
        sleep(lateMs)
          .then(() => this.forward(call))
          .catch(() => {});
    }

    await this.reachable(node);
    const { status, answerHeaders, answer } = await this.forward(call);
    if (node && status < 300) {
      const { credential, status: outcome } = JSON.parse(answer);
      if (credential) this.names.set(`Bearer ${credential}`, node);
      if (outcome === 'ok') this.acknowledged.set(node, Math.max(sent.seq, this.acknowledged.get(node) ?? 0));
    }
    await this.reachable(node);
    if (mishap !== 'lose-answer' || status >= 300)
      return void response.writeHead(status, answerHeaders).end(answer);
    if (node) this.mishaps.add(mishap);
    response.destroy();
  }

  private nextMishap(caller: string, kind: keyof typeof TURNS = 'operator'): Mishap | null {
    const turn = this.turns.get(`${kind} ${caller}`) ?? 0;
    this.turns.set(`${kind} ${caller}`, turn + 1);
    return TURNS[kind][turn % TURNS[kind].length]!;
  }

  private async reachable(node = ''): Promise<void> {
    if (this.partition?.names.includes(node)) await this.partition.healed;
  }

  private async forward({ path, init }: Call) {
    const answered = await fetch(this.random.pick(this.upstreams()) + path, init);
    const answerHeaders = Object.fromEntries(answered.headers);
    return { status: answered.status, answerHeaders, answer: await answered.text() };
  }
}
