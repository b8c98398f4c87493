import type { Cve, CveCoverage, CveNode, CveQuery, FleetSummary } from '../../protocol/coverage.js';
import { addToTally, emptyTally, type KernelKind, type Tally } from '../../protocol/kernel-kind.js';
import { NodeStatus } from '../../protocol/node.js';
import type { Page, PageQuery } from '../../protocol/page.js';
import { Refusal } from '../../protocol/problem.js';
import { UNKNOWN_STATUSES } from '../../protocol/states.js';
import { ByName, readCursor, toPage } from '../db/cursor.js';
import type { Database } from '../db/database.js';
import { allOf, iso, oneOf, selectRows, sql } from '../db/sql.js';
import { NEEDS_REBOOT, STATUS } from './facts.js';
import { afterNode } from './nodes.js';

/** The summary lists the most exposed CVEs, so that none hides behind the bound. `/v1/cves` has them all. */
const SUMMARY_CVES = 100;

/** Nodes that are alike in everything that coverage looks at. A fleet has few kinds, however large it is. */
export interface Cohort {
  kernel: KernelKind;
  release: string;
  status: NodeStatus;
  needsReboot: boolean;
  inForce: string[];
  nodes: number;
}

export function cohortsOf(db: Database): Promise<Cohort[]> {
  return selectRows(
    db.prisma,
    sql`SELECT n.kernel, n.release, ${STATUS} AS status, ${NEEDS_REBOOT} AS "needsReboot",
               n.in_force AS "inForce", count(*) AS nodes
        FROM nodes n
        WHERE n.deleted_at IS NULL
        GROUP BY 1, 2, 3, 4, 5`,
  );
}

function isKnown({ status }: Cohort): boolean {
  return !UNKNOWN_STATUSES.includes(status);
}

function tally(cohorts: Cohort[], matches: (cohort: Cohort) => boolean): Tally {
  const sum = emptyTally();
  for (const cohort of cohorts) if (matches(cohort)) addToTally(sum, cohort.kernel, cohort.nodes);
  return sum;
}

function coverageOf(cohorts: Cohort[], id: string, patches: string[]): CveCoverage {
  const fixed = ({ inForce }: Cohort): boolean => inForce.some((name) => patches.includes(name));
  const counts = {
    protected: tally(cohorts, (cohort) => isKnown(cohort) && fixed(cohort)),
    exposed: tally(cohorts, (cohort) => isKnown(cohort) && !fixed(cohort)),
    unknown: tally(cohorts, (cohort) => !isKnown(cohort)),
  };
  return { id, patches, counts };
}

const CVES = sql`
  SELECT cve AS id, array_agg(name ORDER BY created_at) AS patches
  FROM patches, unnest(cves) cve`;
type CveRow = Pick<CveCoverage, 'id' | 'patches'>;

export async function fleetSummary(db: Database, cohorts: Cohort[]): Promise<FleetSummary> {
  const cves = await selectRows<CveRow>(
    db.prisma,
    sql`${CVES} GROUP BY cve ORDER BY min(created_at) DESC, cve DESC`,
  );
  const known = cohorts.filter(isKnown);
  const distinct = (values: string[]): string[] => [...new Set(values)].sort();
  const statuses = NodeStatus.options.map((status) => [
    status,
    tally(cohorts, (cohort) => cohort.status === status),
  ]);
  return {
    nodes: tally(cohorts, () => true),
    statuses: Object.fromEntries(statuses) as FleetSummary['statuses'],
    needsReboot: tally(cohorts, ({ needsReboot }) => needsReboot),
    patches: distinct(known.flatMap(({ inForce }) => inForce)).map((name) => ({
      name,
      nodes: tally(known, ({ inForce }) => inForce.includes(name)),
    })),
    cves: cves
      .map(({ id, patches }) => coverageOf(cohorts, id, patches))
      .sort((a, b) => b.counts.exposed.total - a.counts.exposed.total)
      .slice(0, SUMMARY_CVES),
    releases: distinct(cohorts.map(({ release }) => release)).map((release) => ({
      release,
      nodes: tally(cohorts, (cohort) => cohort.release === release),
      patched: tally(known, (cohort) => cohort.release === release && cohort.inForce.length > 0),
    })),
  };
}

export async function listCves(
  db: Database,
  cohorts: Cohort[],
  { limit, cursor }: PageQuery,
): Promise<Page<CveCoverage>> {
  const after = readCursor(cursor, ByName);
  const cves = await selectRows<CveRow>(
    db.prisma,
    sql`${CVES}
        WHERE ${allOf(after && sql`cve < ${after[0]}`)}
        GROUP BY cve ORDER BY cve DESC LIMIT ${limit + 1}`,
  );
  return toPage(
    cves.map(({ id, patches }) => coverageOf(cohorts, id, patches)),
    limit,
    ({ id }) => [id],
  );
}

/** A CVE that no patch names is not found, because calling every node exposed would be a guess. */
export async function patchesClosing(db: Database, cve: string): Promise<string[]> {
  const rows = await db.prisma.patch.findMany({
    where: { cves: { has: cve } },
    select: { name: true },
    orderBy: { createdAt: 'asc' },
  });
  if (rows.length === 0) throw new Refusal(404, 'not-found', `No patch names ${cve}.`);
  return rows.map(({ name }) => name);
}

export async function listCveNodes(
  db: Database,
  patches: string[],
  { limit, cursor, exposure }: CveQuery,
): Promise<Page<CveNode>> {
  const exposureOf = sql`CASE
    WHEN ${oneOf(STATUS, UNKNOWN_STATUSES)} THEN 'unknown'
    WHEN n.in_force && ${patches}::text[] THEN 'protected'
    ELSE 'exposed' END`;
  const where = allOf(
    sql`n.deleted_at IS NULL`,
    afterNode(cursor),
    exposure && sql`${exposureOf} = ${exposure}`,
  );
  const rows = await selectRows<CveNode>(
    db.prisma,
    sql`SELECT n.id AS node, n.name, n.kernel, n.release, ${exposureOf} AS exposure,
               ${iso(sql`n.last_seen_at`)} AS "lastSeenAt",
               (SELECT held FROM unnest(n.in_force) held WHERE held = ANY (${patches}::text[]) LIMIT 1) AS patch
        FROM nodes n
        WHERE ${where}
        ORDER BY n.name, n.id LIMIT ${limit + 1}`,
  );
  return toPage(rows, limit, ({ name, node }) => [name, node]);
}

export async function getCve(db: Database, cohorts: Cohort[], id: string, query: CveQuery): Promise<Cve> {
  const patches = await patchesClosing(db, id);
  return { ...coverageOf(cohorts, id, patches), ...(await listCveNodes(db, patches, query)) };
}
