import * as z from 'zod';
import { type Contents, dropped } from '../../planner/stack/objects.js';
import { LIMITS } from '../../protocol/limits.js';
import { PatchStates } from '../../protocol/livepatch.js';
import type { Page, PageQuery } from '../../protocol/page.js';
import { Build, Patch, type PatchInput } from '../../protocol/patch.js';
import { notFound, Refusal } from '../../protocol/problem.js';
import { ByTimeAndName, readCursor, toPage } from '../db/cursor.js';
import type { Database, Queryable } from '../db/database.js';
import { takeDispatchLock } from '../db/locks.js';
import { jsonOrNull } from '../db/sql.js';
import { parseStored } from '../db/stored-json.js';
import type { Build as BuildRow, Patch as PatchRow } from '../generated/client.js';
import { recordEvents } from '../outbox/events.js';

/** A patch and its builds as they are stored. Unlike the API's, its `states` are null while they are not known. */
export type StoredPatch = Omit<PatchRow, keyof PatchJson> & PatchJson & { builds: Build[] };

const PatchJson = Patch.pick({ objects: true, objectsFrom: true, mismatch: true }).extend({
  states: PatchStates.nullable(),
  dropCves: z.array(z.string()).nullable(),
});
type PatchJson = z.infer<typeof PatchJson>;

const WITH_BUILDS = { builds: { orderBy: [{ release: 'asc' as const }, { arch: 'asc' as const }] } };

export function toBuild(row: BuildRow): Build {
  return parseStored(
    Build,
    { ...row, createdAt: row.createdAt.toISOString() },
    `a build of ${row.patchName}`,
  );
}

function toStoredPatch(row: PatchRow & { builds: BuildRow[] }): StoredPatch {
  return {
    ...row,
    ...parseStored(PatchJson, row, `the patch ${row.name}`),
    builds: row.builds.map(toBuild),
  };
}

export function toPatch(patch: StoredPatch): Patch {
  const { allowDrops, dropCves, states, withdrawnAt, withdrawnReason, createdAt, ...shown } = patch;
  return {
    ...shown,
    droppedCves: dropCves ?? [],
    droppedFunctions: [],
    states: states ?? [],
    withdrawn: withdrawnAt && { at: withdrawnAt.toISOString(), reason: withdrawnReason },
    createdAt: createdAt.toISOString(),
  };
}

export async function findPatch(db: Queryable, name: string): Promise<StoredPatch> {
  const row = await db.patch.findUnique({ where: { name }, include: WITH_BUILDS });
  if (!row) throw notFound('patch', name);
  return toStoredPatch(row);
}

export async function findPatches(db: Queryable, names: string[]): Promise<StoredPatch[]> {
  if (names.length === 0) return [];
  return (await db.patch.findMany({ where: { name: { in: names } }, include: WITH_BUILDS })).map(
    toStoredPatch,
  );
}

export function refuseWithdrawn({ name, withdrawnAt }: StoredPatch): void {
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
    // Patches change only under the dispatch lock, so that a rollout never starts on one that is changing.
    await takeDispatchLock(tx, 'alone');
    if (await tx.patch.count({ where: { name } }))
      throw new Refusal(409, 'exists', `The patch ${name} already exists.`);
    const [older] = await findPatches(tx, supersedes === undefined ? [] : [supersedes]);
    if (supersedes !== undefined && !older) {
      throw new Refusal(422, 'unknown-patch', `supersedes: there is no patch "${supersedes}".`);
    }
    if (older && !allowDrops) refuseDrops(name, { objects, states }, older, older.name);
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
    return toPatch(toStoredPatch({ ...row, builds: [] }));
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
  return toPage(rows.map(toStoredPatch).map(toPatch), limit, ({ createdAt, name }) => [createdAt, name]);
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
