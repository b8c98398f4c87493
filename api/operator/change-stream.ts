import { PassThrough } from 'node:stream';
import type { FastifyBaseLogger, FastifyReply, FastifyRequest } from 'fastify';
import type { Change } from '../../protocol/event.js';
import type { Database } from '../../store/db/database.js';
import { Poller } from '../../store/db/poller.js';
import { newestEventId } from '../../store/outbox/events.js';
import { REPORTS_CHANNEL } from '../../store/sync/presence.js';
import { findToken } from '../../store/access/tokens.js';
import { overloaded } from '../server/batcher.js';
import { bearerOf } from '../server/sign-in.js';
import { warnOncePerOutage } from '../server/outage-log.js';

const POLL_MS = 1000;
/** A node that goes offline announces nothing, and a hint can be lost. */
const UNPROMPTED_EVERY_POLLS = 10;
const TOKEN_CHECK_EVERY_POLLS = 2;
const MAX_STREAMS = 500;

/** Server-sent events that say what is worth fetching again. They carry no data of their own. */
export class ChangeStream {
  /** Each with the token that opened it. */
  private readonly streams = new Map<PassThrough, string>();
  private readonly poller: Poller;
  private stopListening: (() => void) | null = null;
  private reported = false;
  private eventId = 0n;
  private polls = 0;

  constructor(
    private readonly db: Database,
    log: FastifyBaseLogger,
  ) {
    this.poller = new Poller({
      intervalMs: POLL_MS,
      task: () => this.poll(),
      onError: warnOncePerOutage(log, 'could not look for changes to stream'),
    });
  }

  open(request: FastifyRequest, reply: FastifyReply): PassThrough {
    if (this.streams.size >= MAX_STREAMS) throw overloaded();
    const stream = new PassThrough();
    this.streams.set(stream, bearerOf(request));
    stream.on('close', () => this.streams.delete(stream));
    stream.write(': ok\n\n');
    if (this.stopListening === null) {
      this.stopListening = this.db.listen(REPORTS_CHANNEL, () => (this.reported = true));
      void this.poller.wake();
    }
    reply.type('text/event-stream').header('x-accel-buffering', 'no').header('connection', 'close');
    return stream;
  }

  async close(): Promise<void> {
    this.stopListening?.();
    for (const stream of this.streams.keys()) this.end(stream);
    await this.poller.stop();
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

  private async poll(): Promise<void> {
    if (this.streams.size === 0) return;
    this.polls += 1;
    if (this.polls % TOKEN_CHECK_EVERY_POLLS === 0) await this.endRevoked();
    const eventId = await newestEventId(this.db);
    const logged = eventId !== this.eventId || this.polls % UNPROMPTED_EVERY_POLLS === 0;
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
