import { createParser } from 'eventsource-parser';
import type { Client } from '../../protocol/client.js';
import { Change } from '../../protocol/event.js';
import { Observable } from './observable.js';
import { signOutIfRefused } from './session.js';

export type Topic = Change['topics'][number];
const TOPICS = Change.shape.topics.element.options;

/** The server writes more often than this, so a longer silence is a dead connection. */
const SILENCE_MS = 50_000;
const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 8000;

/** Follows `GET /v1/stream`, and knows whether what the page shows is current. */
export class LiveFeed {
  readonly connected = new Observable(false);
  /** When the page stopped being current, or null while it is. */
  readonly staleSinceMs = new Observable<number | null>(null);
  readonly changes = new Observable<readonly Topic[]>([]);
  readonly #client: Client;
  readonly #faults = new Set<object>();
  #connection: AbortController | undefined;
  #retry: number | undefined;
  #retryMs = FIRST_RETRY_MS;

  constructor(client: Client) {
    this.#client = client;
  }

  /** Runs until the returned function is called. */
  start(): () => void {
    // A browser allows six connections to a host, so a hidden tab gives its own up.
    const follow = (): void => {
      this.#hangUp();
      if (!document.hidden) void this.#connect();
    };
    document.addEventListener('visibilitychange', follow);
    follow();
    return () => {
      document.removeEventListener('visibilitychange', follow);
      this.#hangUp();
    };
  }

  refreshAll(): void {
    this.changes.set([...TOPICS]);
  }

  /** The page is stale while the stream, or any view that shows old data, is failing. */
  setFailing(source: object, failing: boolean): void {
    if (failing) this.#faults.add(source);
    else this.#faults.delete(source);
    this.staleSinceMs.set(this.#faults.size === 0 ? null : (this.staleSinceMs.value ?? Date.now()));
  }

  #hangUp(): void {
    clearTimeout(this.#retry);
    this.#connection?.abort();
    this.#connection = undefined;
    this.connected.set(false);
  }

  async #connect(): Promise<void> {
    const connection = (this.#connection = new AbortController());
    const error = await this.#read(connection).catch((cause: unknown) => cause);
    if (this.#connection !== connection || signOutIfRefused(error)) return;
    this.#hangUp();
    this.setFailing(this, true);
    this.#retry = setTimeout(() => void this.#connect(), this.#retryMs * (0.5 + Math.random()));
    this.#retryMs = Math.min(2 * this.#retryMs, LONGEST_RETRY_MS);
  }

  async #read(connection: AbortController): Promise<void> {
    const parser = createParser({
      onEvent: ({ event, data }) => {
        // A later server may name topics that this page does not know.
        if (event === 'change')
          this.changes.set(Change.safeParse(JSON.parse(data)).data?.topics ?? [...TOPICS]);
      },
    });
    let watchdog = setTimeout(() => connection.abort(), SILENCE_MS);
    try {
      const { body } = await this.#client.open('stream', { signal: connection.signal });
      if (!body) return;
      this.#retryMs = FIRST_RETRY_MS;
      this.connected.set(true);
      this.setFailing(this, false);
      // Changes made while there was no stream are never sent.
      this.refreshAll();
      const reader = body.pipeThrough(new TextDecoderStream()).getReader();
      for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
        clearTimeout(watchdog);
        watchdog = setTimeout(() => connection.abort(), SILENCE_MS);
        parser.feed(chunk.value);
      }
    } finally {
      clearTimeout(watchdog);
    }
  }
}
