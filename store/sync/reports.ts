import type { Report } from '../../protocol/report.js';
import type { SyncRequest } from '../../protocol/sync.js';
import type { Database, Queryable } from '../db/database.js';
import { DUE_CHANNEL } from '../outbox/due-rollouts.js';
import { type NewEvent, recordEvents } from '../outbox/events.js';
import { toInboxes } from '../outbox/inbox.js';
import { takeDispatchLock } from '../db/locks.js';
import { announceNodes } from '../outbox/node-changes.js';
import { storeForecasts } from '../preflights/preflights.js';
import { WAS_AWAY } from './presence.js';
import { REPORT_COLUMNS, reportColumns } from './report-columns.js';
import { selectRows, sql } from '../db/sql.js';

const PAST_INSTANCES = 8;

export interface IncomingReport extends Pick<SyncRequest, 'instance' | 'seq' | 'claim'> {
  id: string;
  report: Report;
  onlineMs: number;
  /** It accepts an order that a step may be taking back, because the node looked offline. */
  acceptsLate: boolean;
}

/** What came with a stored report, for the few where anything did. */
interface Stored {
  id: string;
  news: { name: string; claimed: boolean; rebooted: boolean; conflict: string | null } | null;
}

/** Whether a report may fail a node, change desired state or race with a step, and so must pass the dispatch gate. */
export function needsDispatchLock({ claim, report, acceptsLate }: IncomingReport): boolean {
  return (
    acceptsLate || claim !== undefined || report.order?.state === 'failed' || report.forecasts.length > 0
  );
}

/** One statement can change a row only once. The others are answered as if they had come late. */
function newestOfEachNode(batch: IncomingReport[]): Map<string, IncomingReport> {
  const newest = new Map<string, IncomingReport>();
  for (const incoming of batch) {
    if (incoming.seq > (newest.get(incoming.id)?.seq ?? -1)) newest.set(incoming.id, incoming);
  }
  return newest;
}

function write(db: Queryable, batch: IncomingReport[]): Promise<Stored[]> {
  const rows = batch.map(({ id, instance, seq, claim, onlineMs, report }) => ({
    id,
    instance,
    seq,
    online_ms: onlineMs,
    ...claim,
    ...reportColumns(report),
  }));
  return selectRows(
    db,
    sql`SELECT id, CASE WHEN claimed THEN
          json_build_object('name', name, 'claimed', claimed, 'rebooted', rebooted, 'conflict', new_conflict) END AS news
        FROM taken LEFT JOIN hinted ON true`,
    sql`
    WITH incoming AS (
      SELECT * FROM json_to_recordset(${JSON.stringify(rows)}::json)
        AS i(id uuid, instance text, seq int, online_ms int, epoch int, displaced boolean, ${REPORT_COLUMNS})
    ), taken AS MATERIALIZED (
      -- Locked in the order of their ids, so that two APIs cannot deadlock.
      SELECT i.*, n.name, n.instance <> i.instance AS claimed, n.boot_id <> i.boot_id AS rebooted,
             ${WAS_AWAY} OR n.in_force <> i.in_force AS moved,
             CASE WHEN n.instance <> i.instance AND i.displaced AND i.instance = ANY (n.past_instances) THEN
               'Two live machines hold this identity: boot ' || i.boot_id || ' keeps it, and boot ' || n.boot_id || ' is refused.'
             END AS new_conflict
      FROM (SELECT * FROM incoming ORDER BY id) i, LATERAL (
        SELECT * FROM nodes n WHERE n.id = i.id AND n.deleted_at IS NULL AND CASE
          WHEN n.instance = i.instance THEN n.seq < i.seq
          ELSE n.epoch = i.epoch AND (n.conflict IS NULL OR (n.boot_id = i.boot_id AND NOT i.displaced)) END
        FOR NO KEY UPDATE) n
    ), node_rows AS (
      UPDATE nodes n SET
        seq = t.seq, instance = t.instance, epoch = n.epoch + t.claimed::int, conflict = coalesce(n.conflict, t.new_conflict),
        past_instances = CASE WHEN t.claimed THEN (n.instance || n.past_instances)[:${PAST_INSTANCES}::int] ELSE n.past_instances END,
        last_seen_at = statement_timestamp(), online_until = statement_timestamp() + t.online_ms * interval '1 ms',
        boot_id = t.boot_id, release = t.release, arch = t.arch, in_force = t.in_force, status = t.status,
        forced_boot = CASE WHEN t.forced THEN t.boot_id ELSE n.forced_boot END,
        accepted_order = greatest(n.accepted_order, t.order_id),
        accepted_boot = CASE WHEN t.order_id > n.accepted_order THEN t.boot_id ELSE n.accepted_boot END
      FROM taken t WHERE n.id = t.id
    ), report_rows AS (
      INSERT INTO node_reports (node_id, report, brief) SELECT id, report, brief FROM taken
      ON CONFLICT (node_id) DO UPDATE SET report = excluded.report, brief = excluded.brief
    ), due AS (
      -- Half of a rollout's reports only accept an order, which decides nothing.
      ${toInboxes(sql`SELECT id FROM taken WHERE claimed OR rebooted OR moved OR order_state IS DISTINCT FROM 'accepted'`)}
      RETURNING 1
    ), hinted AS (SELECT pg_notify(${DUE_CHANNEL}, '') FROM (SELECT FROM due LIMIT 1) any_due)`,
  );
}

function eventsOf({ id, news }: Stored): NewEvent[] {
  if (news === null) return [];
  const { name, conflict, rebooted } = news;
  const about = { actor: `node:${name}`, node: id };
  if (conflict)
    return [
      { ...about, type: 'node.conflict', message: `Two machines claim to be ${name}`, reason: conflict },
    ];
  return rebooted ? [{ ...about, type: 'node.booted', message: `${name} has booted again` }] : [];
}

/**
 * Stores a batch of reports durably, with "work is due" for their rollouts, and says which were taken.
 * One is not if it is old, or comes from an instance that does not speak for its node.
 */
export async function storeReports(db: Database, batch: IncomingReport[]): Promise<boolean[]> {
  const newest = newestOfEachNode(batch);
  const reports = [...newest.values()];
  const stored = !reports.some(needsDispatchLock)
    ? await write(db.prisma, reports)
    : await db.transaction(async (tx) => {
        await takeDispatchLock(tx, 'alone');
        const taken = await write(tx, reports);
        await announceNodes(
          tx,
          taken.filter(({ news }) => news?.claimed).map(({ id }) => id),
        );
        await recordEvents(tx, taken.flatMap(eventsOf));
        await storeForecasts(
          tx,
          taken.flatMap(({ id }) => newest.get(id) ?? []),
        );
        return taken;
      });
  const ids = new Set(stored.map(({ id }) => id));
  return batch.map((incoming) => ids.has(incoming.id) && newest.get(incoming.id) === incoming);
}
