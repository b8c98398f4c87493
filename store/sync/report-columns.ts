import { summaryOf } from '../../planner/report-summary.js';
import type { NodeStatus } from '../../protocol/node.js';
import { patchesInForce, type Report } from '../../protocol/report.js';
import { sql } from '../db/sql.js';

function statusOf({ transition, order }: Report, inForce: string[]): NodeStatus {
  if (transition) return transition.stalled ? 'stalled' : 'transition';
  if (order?.state === 'failed' && order.failure?.code !== 'forecast') return 'failed';
  return inForce.length > 0 ? 'patched' : 'unpatched';
}

/** One row of a batch, with the columns that `REPORT_COLUMNS` declares. */
export function reportColumns(report: Report): Record<string, unknown> {
  const inForce = patchesInForce(report.patches);
  return {
    boot_id: report.bootId,
    release: report.release,
    arch: report.arch,
    in_force: inForce,
    status: statusOf(report, inForce),
    forced: report.needsReboot,
    order_id: report.order?.id ?? 0,
    order_state: report.order?.state,
    report,
    brief: summaryOf(report),
  };
}

export const REPORT_COLUMNS = sql`
  boot_id text, release text, arch text, in_force text[], status text, forced boolean,
  order_id bigint, order_state text, report json, brief json`;
