import pg from 'pg';
import { Connection } from './connection.js';

const RECONNECT_MS = 1000;

/** One LISTEN connection that comes back by itself. */
export class HintListener {
  private readonly listeners = new Map<string, Set<() => void>>();
  private client: pg.Client | null = null;
  private ready: Promise<unknown> = Promise.resolve();
  private retry: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly url: string,
    private readonly onLost: (error: Error) => void,
  ) {}

  listen(channel: string, onHint: () => void): () => void {
    const known = this.listeners.get(channel);
    const listeners = (known ?? new Set()).add(onHint);
    this.listeners.set(channel, listeners);
    if (this.client === null) this.connect();
    else if (!known) this.subscribe(this.client, channel);
    return () => listeners.delete(onHint);
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.retry);
    await this.ready;
    await this.client?.end();
  }

  private connect(): void {
    if (this.closed || this.client !== null) return;
    const client = new Connection({ connectionString: this.url });
    this.client = client;
    client.on('notification', ({ channel }) => this.listeners.get(channel)?.forEach((onHint) => onHint()));
    client.once('error', this.onLost);
    client.on('error', () => this.drop(client));
    client.on('end', () => this.drop(client));
    this.ready = client.connect().catch(() => this.drop(client));
    for (const channel of this.listeners.keys()) this.subscribe(client, channel);
  }

  private subscribe(client: pg.Client, channel: string): void {
    this.ready = this.ready
      .then(async () => {
        if (this.client === client) await client.query(`LISTEN ${pg.escapeIdentifier(channel)}`);
      })
      .catch(() => this.drop(client));
  }

  private drop(client: pg.Client): void {
    if (this.client !== client || this.closed) return;
    this.client = null;
    client.end().catch(() => undefined);
    this.retry = setTimeout(() => this.connect(), RECONNECT_MS);
  }
}
