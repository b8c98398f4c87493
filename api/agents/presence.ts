import type { FastifyBaseLogger } from 'fastify';
import type { Database } from '../../store/db/database.js';
import { countSyncers, hintReports, keepAlive, storeHeartbeats } from '../../store/sync/presence.js';
import { chunksOf } from '../../store/db/sql.js';
import type { ApiSettings } from '../settings.js';
import { Ticker } from '../ticker.js';
import { onlineMsFor, type Pace, paceFor } from './pacing.js';
import type { Session } from './sessions.js';

const FLUSH_MS = 500;
const FLUSH_BATCH = 5000;
const RECOUNT_MS = 5000;
/** Of the interval. It is less than the shortest that jitter makes it, so a punctual sync is always noted. */
const NOTE_AFTER = 0.75;
/** Time enough for a node's return to be stored, and for the steps that began before that to end. */
const SETTLING_MS = 5000;

/** Tells the database who has been heard, in batches, and that somebody is listening. */
export class Presence {
  pace: Pace;
  private heard = new Set<Session>();
  private news = false;
  private readonly tickers: Ticker[];

  constructor(
    private readonly db: Database,
    private readonly settings: ApiSettings,
    log: FastifyBaseLogger,
  ) {
    this.pace = paceFor(settings, { nodes: 0, watched: 0 });
    const flushMs = Math.min(FLUSH_MS, settings.watchIntervalMs / 2, settings.silenceGraceMs / 8);
    const recount = async (): Promise<void> => void (this.pace = paceFor(settings, await countSyncers(db)));
    this.tickers = [
      new Ticker('count the nodes', RECOUNT_MS, recount, log),
      new Ticker('store heartbeats', flushMs, () => this.flush(), log),
    ];
  }

  async start(): Promise<void> {
    for (const ticker of this.tickers) await ticker.poke();
  }

  async stop(): Promise<void> {
    await Promise.all(this.tickers.map((ticker) => ticker.stop()));
    await this.flushHeartbeats().catch(() => undefined);
  }

  /** A node that syncs faster than it was told to is not written down any faster. */
  noteSync(session: Session, intervalMs: number): void {
    const now = performance.now();
    if (now - session.notedAt < intervalMs * NOTE_AFTER && intervalMs === session.notedIntervalMs) return;
    this.note(session, intervalMs, now);
    this.heard.add(session);
  }

  /** A stored report was its own heartbeat. */
  noteReport(session: Session, intervalMs: number): void {
    this.note(session, intervalMs, performance.now());
    this.heard.delete(session);
    this.noteNews();
  }

  noteNews(): void {
    this.news = true;
  }

  /** Whether a step may be giving the node up as offline just now. */
  mayLookOffline(session: Session): boolean {
    const now = performance.now();
    return this.isOverdue(session, now) || now - session.returnedAt < SETTLING_MS;
  }

  private isOverdue({ notedAt, notedIntervalMs }: Session, now: number): boolean {
    return now - notedAt > onlineMsFor(this.settings, notedIntervalMs) / 2;
  }

  private note(session: Session, intervalMs: number, now: number): void {
    if (this.isOverdue(session, now)) session.returnedAt = now;
    session.notedAt = now;
    session.notedIntervalMs = intervalMs;
  }

  private async flushHeartbeats(): Promise<void> {
    const heard = [...this.heard];
    this.heard = new Set();
    try {
      for (const chunk of chunksOf(heard, FLUSH_BATCH)) {
        const now = performance.now();
        const beats = chunk.map(({ id, notedAt, notedIntervalMs }) => ({
          id,
          ageMs: Math.round(now - notedAt),
          onlineMs: onlineMsFor(this.settings, notedIntervalMs),
        }));
        if ((await storeHeartbeats(this.db, beats)) > 0) this.news = true;
      }
    } catch (error) {
      for (const session of heard) this.heard.add(session);
      throw error;
    }
  }

  /** Heartbeats first: an API that cannot store them must not vouch for anybody's silence. */
  private async flush(): Promise<void> {
    await this.flushHeartbeats();
    await keepAlive(this.db, this.settings.silenceGraceMs / 2, onlineMsFor(this.settings, this.pace.idleMs));
    if (!this.news) return;
    this.news = false;
    await hintReports(this.db);
  }
}
