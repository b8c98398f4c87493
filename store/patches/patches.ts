import { type Contents, dropped } from '../../planner/objects.js';
import type { PatchFacts } from '../../planner/snapshot.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Page, PageQuery } from '../../protocol/page.js';
import type { Build, Patch, PatchInput } from '../../protocol/patch.js';
import { notFound, Refusal } from '../../protocol/problem.js';
import { ByTimeAndName, readCursor, toPage } from '../db/cursor.js';
import type { Database, Queryable } from '../db/database.js';
import { recordEvents } from '../outbox/events.js';
import type { Build as BuildRow, Patch as PatchRow } from '../generated/client.js';
import { takeDispatchLock } from '../db/locks.js';
import { jsonOrNull } from '../db/sql.js';

export type PatchWithBuilds = PatchRow & { builds: BuildRow[] };

const WITH_BUILDS = { builds: { orderBy: [{ release: 'asc' as const }, { arch: 'asc' as const }] } };

export function contentsOf({
  objects,
  states,
}: PatchRow | BuildRow): Contents & Pick<Build, 'objects' | 'states'> {
  return { objects: objects as Build['objects'], states: states as Build['states'] };
}

export function toBuild(row: BuildRow): Build {
  const { patchName, createdAt, signatures, ...facts } = row;
  return {
    ...facts,
    ...contentsOf(row),
    signatures: signatures as Build['signatures'],
    createdAt: createdAt.toISOString(),
  };
}

export function toPatch(row: PatchWithBuilds): Patch {
  const { name, description, cves, ownCves, supersedes, replace, withdrawnAt } = row;
  const { objects, states } = contentsOf(row);
  return {
    name,
    description,
    cves,
    ownCves,
    supersedes,
    replace,
    objects,
    objectsFrom: row.objectsFrom as Patch['objectsFrom'],
    states: states ?? [],
    mismatch: row.mismatch as Patch['mismatch'],
    withdrawn: withdrawnAt && { at: withdrawnAt.toISOString(), reason: row.withdrawnReason },
    builds: row.builds.map(toBuild),
    createdAt: row.createdAt.toISOString(),
  };
}

export async function loadPatchFacts(
  db: Queryable,
  { name, replace, objects, builds }: PatchWithBuilds,
): Promise<PatchFacts> {
  const later = await db.$queryRaw<{ name: string }[]>`
    WITH RECURSIVE chain AS (
      SELECT name, withdrawn_at FROM patches WHERE supersedes = ${name}
      UNION ALL SELECT p.name, p.withdrawn_at FROM patches p JOIN chain ON p.supersedes = chain.name)
    SELECT name FROM chain WHERE withdrawn_at IS NULL`;
  return { name, replace, hasObjects: objects !== null, builds, supersededBy: later.map((row) => row.name) };
}

export async function findPatch(db: Queryable, name: string): Promise<PatchWithBuilds> {
  const row = await db.patch.findUnique({ where: { name }, include: WITH_BUILDS });
  if (!row) throw notFound('patch', name);
  return row;
}

export async function findPatches(db: Queryable, names: string[]): Promise<PatchWithBuilds[]> {
  return names.length === 0
    ? []
    : db.patch.findMany({ where: { name: { in: names } }, include: WITH_BUILDS });
}

export function refuseWithdrawn({ name, withdrawnAt }: PatchRow): void {
  if (withdrawnAt) throw new Refusal(409, 'withdrawn', `The patch ${name} has been withdrawn.`);
}

/** A patch inherits the CVEs of the one that it supersedes, so it must not quietly drop their fixes. */
export function refuseDrops(name: string, newer: Contents, older: Contents, olderName: string): void {
  const drops = dropped(newer, older);
  if (drops === null) return;
  const detail = `${name} drops ${drops}, which ${olderName} has. If that is meant, add the patch with "allowDrops": true.`;
  throw new Refusal(422, 'drops', detail);
}

export async function createPatch(db: Database, input: PatchInput, actor: string): Promise<Patch> {
  const { name, description, supersedes, replace, allowDrops, objects = null } = input;
  const states = input.states ?? (objects && []);
  return db.transaction(async (tx) => {
    // Patches change only under the gate, so that a rollout never starts on one that is changing.
    await takeDispatchLock(tx, 'alone');
    if (await tx.patch.count({ where: { name } }))
      throw new Refusal(409, 'exists', `The patch ${name} already exists.`);
    const older =
      supersedes === undefined ? null : await tx.patch.findUnique({ where: { name: supersedes } });
    if (supersedes !== undefined && !older) {
      throw new Refusal(422, 'unknown-patch', `supersedes: there is no patch "${supersedes}".`);
    }
    if (older && !allowDrops) refuseDrops(name, { objects, states }, contentsOf(older), older.name);
    const ownCves = [...new Set(input.cves)];
    const cves = [...new Set([...(older?.cves ?? []), ...ownCves])];
    if (cves.length > LIMITS.chainCves)
      throw new Refusal(422, 'too-many', `A chain may close at most ${LIMITS.chainCves} CVEs.`);
    const contents = {
      objects: jsonOrNull(objects),
      objectsFrom: objects && 'operator',
      states: jsonOrNull(states),
    };
    const row = await tx.patch.create({
      data: { name, description, ownCves, cves, supersedes, replace, allowDrops, ...contents },
    });
    const data = { cves: ownCves, supersedes, allowDrops };
    await recordEvents(tx, [
      { type: 'patch.created', actor, message: `The patch ${name} was added`, patch: name, data },
    ]);
    return toPatch({ ...row, builds: [] });
  });
}

export async function listPatches(db: Database, { limit, cursor }: PageQuery): Promise<Page<Patch>> {
  const after = readCursor(cursor, ByTimeAndName);
  const rows = await db.prisma.patch.findMany({
    where: after
      ? { OR: [{ createdAt: { lt: after[0] } }, { createdAt: after[0], name: { lt: after[1] } }] }
      : {},
    orderBy: [{ createdAt: 'desc' }, { name: 'desc' }],
    include: WITH_BUILDS,
    take: limit + 1,
  });
  return toPage(rows.map(toPatch), limit, ({ createdAt, name }) => [createdAt, name]);
}

export async function deletePatch(db: Database, name: string, actor: string): Promise<void> {
  await db.transaction(async (tx) => {
    await takeDispatchLock(tx, 'alone');
    await findPatch(tx, name);
    const rollout = await tx.rollout.findFirst({ where: { patchName: name }, select: { id: true } });
    if (rollout)
      throw new Refusal(409, 'in-use', `Rollout ${rollout.id} uses ${name}. Withdraw the patch instead.`);
    const later = await tx.patch.findFirst({ where: { supersedes: name }, select: { name: true } });
    if (later) throw new Refusal(409, 'in-use', `${later.name} supersedes ${name}.`);
    await tx.patch.delete({ where: { name } });
    await recordEvents(tx, [
      { type: 'patch.deleted', actor, message: `The patch ${name} was deleted`, patch: name },
    ]);
  });
}
