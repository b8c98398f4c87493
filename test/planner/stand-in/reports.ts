// Stands in for store/sync/reports.ts and claims.ts. The caller has decided that the report is to be taken.
import { summaryOf } from '../../../planner/stack/report-summary.js';
import { patchesInForce, type Report } from '../../../protocol/report.js';
import { reconsider } from './inbox.js';
import { wasAway } from './presence.js';
import type { Tables } from './tables.js';

/** `claimed`: a new run of the agent takes its node over with this report. */
export function storeReport(
  db: Tables,
  id: string,
  report: Report,
  onlineMs: number,
  claimed: boolean,
): void {
  const node = db.nodes.get(id)!;
  const { facts } = node;
  if (facts.deleted) return;
  const inForce = patchesInForce(report.patches);
  const onlyAccepts =
    report.order?.state === 'accepted' &&
    report.bootId === facts.report.bootId &&
    inForce.join() === facts.inForce.join();
  if (claimed) reconsider(db, [id]);
  if (!onlyAccepts || wasAway(facts, db.now())) reconsider(db, [id]);
  if (report.order && report.order.id > facts.acceptedOrder) {
    facts.acceptedOrder = report.order.id;
    facts.acceptedBoot = report.bootId;
  }
  if (report.needsReboot) node.forcedBoot = report.bootId;
  Object.assign(facts, {
    report: summaryOf(structuredClone(report)),
    inForce,
    needsReboot: node.forcedBoot === report.bootId,
    lastSeenAt: db.now(),
    onlineUntil: db.now() + onlineMs,
  });
}
