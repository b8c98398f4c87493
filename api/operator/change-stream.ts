import { PassThrough } from 'node:stream';
import type { FastifyBaseLogger, FastifyReply, FastifyRequest } from 'fastify';
import type { Change } from '../../protocol/event.js';
import type { Database } from '../../store/db/database.js';
import { newestEventId } from '../../store/outbox/events.js';
import { REPORTS_CHANNEL } from '../../store/sync/presence.js';
import { findToken } from '../../store/access/tokens.js';
import { overloaded } from '../batcher.js';
import { bearerOf } from '../sign-in.js';
import { Ticker } from '../ticker.js';

const TICK_MS = 1000;
/** A node that goes offline announces nothing, and a hint can be lost. */
const UNPROMPTED_EVERY_TICKS = 10;
const TOKEN_CHECK_EVERY_TICKS = 2;
const MAX_STREAMS = 500;

/** Server-sent events that say what is worth fetching again. They carry no data of their own. */
export class ChangeStream {
  /** Each with the token that opened it. */
  private readonly streams = new Map<PassThrough, string>();
  private readonly ticker: Ticker;
  private stopListening: (() => void) | null = null;
  private reported = false;
  private eventId = 0n;
  private ticks = 0;

  constructor(
    private readonly db: Database,
    log: FastifyBaseLogger,
  ) {
    this.ticker = new Ticker('look for changes to stream', TICK_MS, () => this.tick(), log);
  }

  open(request: FastifyRequest, reply: FastifyReply): PassThrough {
    if (this.streams.size >= MAX_STREAMS) throw overloaded();
    const stream = new PassThrough();
    this.streams.set(stream, bearerOf(request));
    stream.on('close', () => this.streams.delete(stream));
    stream.write(': ok\n\n');
    if (this.stopListening === null) {
      this.stopListening = this.db.listen(REPORTS_CHANNEL, () => (this.reported = true));
      void this.ticker.poke();
    }
    reply.type('text/event-stream').header('x-accel-buffering', 'no').header('connection', 'close');
    return stream;
  }

  async close(): Promise<void> {
    this.stopListening?.();
    for (const stream of this.streams.keys()) this.end(stream);
    await this.ticker.stop();
  }

  private end(stream: PassThrough): void {
    this.streams.delete(stream);
    stream.end();
  }

  private async endRevoked(): Promise<void> {
    for (const secret of new Set(this.streams.values())) {
      if (await findToken(this.db, secret)) continue;
      for (const [stream, held] of this.streams) if (held === secret) this.end(stream);
    }
  }

  private async tick(): Promise<void> {
    if (this.streams.size === 0) return;
    this.ticks += 1;
    if (this.ticks % TOKEN_CHECK_EVERY_TICKS === 0) await this.endRevoked();
    const eventId = await newestEventId(this.db);
    const logged = eventId !== this.eventId || this.ticks % UNPROMPTED_EVERY_TICKS === 0;
    if (!logged && !this.reported) return;
    this.eventId = eventId;
    this.reported = false;
    const change: Change = { topics: logged ? ['nodes', 'rollouts', 'events'] : ['nodes', 'rollouts'] };
    // A reader that is behind already has reason enough to fetch again.
    for (const stream of this.streams.keys()) {
      if (!stream.writableNeedDrain) stream.write(`event: change\ndata: ${JSON.stringify(change)}\n\n`);
    }
  }
}
