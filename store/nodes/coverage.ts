import { creditBy, cvesOf, patchesNamedBy, type Running } from '../../planner/stack/credit.js';
import type { Cve, CveCoverage, CveNode, CveQuery, FleetSummary } from '../../protocol/coverage.js';
import { addToTally, emptyTally, type Tally } from '../../protocol/kernel-kind.js';
import { NodeStatus } from '../../protocol/node.js';
import type { Page, PageQuery } from '../../protocol/page.js';
import { Refusal } from '../../protocol/problem.js';
import { UNKNOWN_STATUSES } from '../../protocol/states.js';
import { ByName, readCursor, toPage } from '../db/cursor.js';
import type { Database } from '../db/database.js';
import { allOf, iso, oneOf, selectRows, type Sql, sql } from '../db/sql.js';
import { loadPatches } from '../patches/facts.js';
import { NEEDS_REBOOT, STATUS } from './facts.js';
import { afterNode } from './nodes.js';

/** The summary lists the most exposed CVEs, so that none hides behind the bound. `/v1/cves` has them all. */
const SUMMARY_CVES = 100;

/** Nodes that are alike in everything that coverage looks at. A fleet has few kinds, however large it is. */
export interface Cohort extends Running {
  status: NodeStatus;
  needsReboot: boolean;
  nodes: number;
}

const RUNNING = sql`n.kernel, n.release, n.arch, n.in_force AS "inForce", n.overrides`;
/** The same for all nodes that are the same in `RUNNING`. */
const RUNNING_KEY = sql`md5((n.kernel, n.release, n.arch, n.in_force, n.overrides)::text)`;

export function cohortsOf(db: Database): Promise<Cohort[]> {
  return selectRows(
    db.prisma,
    sql`SELECT ${RUNNING}, ${STATUS} AS status, ${NEEDS_REBOOT} AS "needsReboot", count(*) AS nodes
        FROM nodes n
        WHERE n.deleted_at IS NULL
        GROUP BY 1, 2, 3, 4, 5, 6, 7`,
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

/** Each row lists the patches that name its CVE or inherit it. Those that lack its functions are taken out. */
async function coverageOf(db: Database, cohorts: Cohort[], cves: CveRow[]): Promise<CveCoverage[]> {
  const named = cves.flatMap(({ patches }) => patches);
  const facts = await loadPatches(db.prisma, [...named, ...patchesNamedBy(cohorts)]);
  const closes = new Map([...facts].map(([name, patch]) => [name, new Set(cvesOf(patch, facts))]));
  const credit = creditBy(facts);
  const closed = new Map(cohorts.filter(isKnown).map((cohort) => [cohort, credit(cohort)]));
  return cves.map(({ id, patches }) => ({
    id,
    patches: patches.filter((name) => closes.get(name)?.has(id)),
    counts: {
      protected: tally(cohorts, (cohort) => closed.get(cohort)?.has(id) === true),
      exposed: tally(cohorts, (cohort) => closed.get(cohort)?.has(id) === false),
      unknown: tally(cohorts, (cohort) => !isKnown(cohort)),
    },
  }));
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
    cves: (await coverageOf(db, cohorts, cves))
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
  return toPage(await coverageOf(db, cohorts, cves), limit, ({ id }) => [id]);
}

/** A CVE that no patch names is not found, because calling every node exposed would be a guess. */
export async function patchesNaming(db: Database, cve: string): Promise<string[]> {
  const rows = await db.prisma.patch.findMany({
    where: { cves: { has: cve } },
    select: { name: true },
    orderBy: { createdAt: 'asc' },
  });
  if (rows.length === 0) throw new Refusal(404, 'not-found', `No patch names ${cve}.`);
  return rows.map(({ name }) => name);
}

/** The node `n` runs something that closes the CVE. Not from the cached cohorts, which may lack a new one. */
async function isClosed(db: Database, cve: string): Promise<Sql> {
  const kinds = await selectRows<Running & { key: string }>(
    db.prisma,
    sql`SELECT ${RUNNING}, ${RUNNING_KEY} AS key FROM nodes n WHERE n.deleted_at IS NULL GROUP BY 1, 2, 3, 4, 5`,
  );
  const credit = creditBy(await loadPatches(db.prisma, patchesNamedBy(kinds)));
  const keys = kinds.filter((kind) => credit(kind).has(cve)).map(({ key }) => key);
  return sql`${RUNNING_KEY} = ANY (${keys}::text[])`;
}

export async function listCveNodes(
  db: Database,
  cve: string,
  { limit, cursor, exposure }: CveQuery,
): Promise<Page<CveNode>> {
  const unknown = oneOf(STATUS, UNKNOWN_STATUSES);
  const where = allOf(
    sql`n.deleted_at IS NULL`,
    afterNode(cursor),
    exposure && (exposure === 'unknown' ? unknown : sql`NOT (${unknown})`),
    exposure === 'protected' && (await isClosed(db, cve)),
    exposure === 'exposed' && sql`NOT (${await isClosed(db, cve)})`,
  );
  const rows = await selectRows<
    Running & Pick<CveNode, 'node' | 'name' | 'lastSeenAt'> & { unknown: boolean }
  >(
    db.prisma,
    sql`SELECT n.id AS node, n.name, ${RUNNING}, ${unknown} AS unknown, ${iso(sql`n.last_seen_at`)} AS "lastSeenAt"
        FROM nodes n
        WHERE ${where}
        ORDER BY n.name, n.id LIMIT ${limit + 1}`,
  );
  const credit = creditBy(await loadPatches(db.prisma, patchesNamedBy(rows)));
  const items = rows.map((row): CveNode => {
    const { node, name, kernel, release, lastSeenAt } = row;
    const patch = credit(row).get(cve) ?? null;
    const known = patch === null ? 'exposed' : 'protected';
    return { node, name, kernel, release, exposure: row.unknown ? 'unknown' : known, lastSeenAt, patch };
  });
  return toPage(items, limit, ({ name, node }) => [name, node]);
}

export async function getCve(db: Database, cohorts: Cohort[], id: string, query: CveQuery): Promise<Cve> {
  const [coverage] = await coverageOf(db, cohorts, [{ id, patches: await patchesNaming(db, id) }]);
  return { ...(coverage as CveCoverage), ...(await listCveNodes(db, id, query)) };
}
