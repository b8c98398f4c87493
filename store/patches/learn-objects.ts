import type { NodeFacts } from '../../planner/stack/node-facts.js';
import { disagreement, dropped } from '../../planner/stack/objects.js';
import { PatchObjects } from '../../protocol/livepatch.js';
import { Report } from '../../protocol/report.js';
import type { Queryable } from '../db/database.js';
import { parseStored } from '../db/stored-json.js';
import { Prisma } from '../generated/client.js';
import { recordEvents } from '../outbox/events.js';
import { reconsiderSkipped } from '../outbox/inbox.js';
import { findPatch, type StoredPatch } from './patches.js';

/** Compares a patch with what a real kernel shows once it has completed it, or learns its objects from that. */
export async function learnObjects(tx: Queryable, patch: StoredPatch, node: NodeFacts): Promise<void> {
  const { name } = patch;
  const { report } = await tx.nodeReport.findUniqueOrThrow({
    where: { nodeId: node.id },
    select: { report: true },
  });
  const loaded = parseStored(Report, report, `the report of ${node.name}`).patches.find(
    (candidate) => candidate.name === name && !candidate.transition,
  );
  const shown = PatchObjects.safeParse(
    loaded?.objects.map((object) => ({ name: object.name, funcs: object.funcs })),
  ).data;
  if (!shown) return;

  const about = { actor: `node:${node.name}`, node: node.id, patch: name };
  const build = patch.builds.find(
    ({ release, arch }) => release === node.report.release && arch === node.report.arch,
  );
  const ofBuild = build && patch.objectsFrom !== 'operator' ? build.objects : null;
  const declared = ofBuild ?? patch.objects;
  let detail = declared && disagreement(declared, shown);
  if (declared === null) {
    const where = { name, objects: { equals: Prisma.DbNull } };
    if ((await tx.patch.updateMany({ where, data: { objects: shown, objectsFrom: 'node' } })).count === 0)
      return;
    await recordEvents(tx, [
      { ...about, type: 'patch.objects_learned', message: `${name} learned its objects from ${node.name}` },
    ]);
    await reconsiderSkipped(tx, name);
    const older =
      patch.supersedes === null || patch.allowDrops ? null : await findPatch(tx, patch.supersedes);
    const drops = older && dropped({ objects: shown, states: null }, older);
    detail = drops && `It drops ${drops}, which ${patch.supersedes} has.`;
  }
  if (detail === null || patch.mismatch !== null) return;
  await tx.patch.update({ where: { name }, data: { mismatch: { node: node.id, detail } } });
  const message = `${name} disagrees with the kernel of ${node.name}`;
  await recordEvents(tx, [{ ...about, type: 'patch.mismatch', message, reason: detail }]);
}
