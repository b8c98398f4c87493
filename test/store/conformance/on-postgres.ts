import { hash } from 'node:crypto';
import { pino } from 'pino';
import { planStep } from '../../../planner/plan.js';
import type { PatchFacts } from '../../../planner/snapshot.js';
import { PatchInput } from '../../../protocol/patch.js';
import { Refusal } from '../../../protocol/problem.js';
import { createJoinToken } from '../../../store/access/join-tokens.js';
import { type Database, openDatabase } from '../../../store/db/database.js';
import { sql } from '../../../store/db/sql.js';
import { deleteNode } from '../../../store/nodes/actions.js';
import { reconsider } from '../../../store/outbox/inbox.js';
import { createPatch } from '../../../store/patches/patches.js';
import { actOnRollout } from '../../../store/rollouts/actions.js';
import { applyPlan } from '../../../store/rollouts/apply-plan.js';
import { createRollout } from '../../../store/rollouts/create.js';
import { loadSnapshot } from '../../../store/rollouts/load-snapshot.js';
import { lockRollout, toRecord } from '../../../store/rollouts/row.js';
import { enrolNodes } from '../../../store/sync/enrolment.js';
import { keepAlive, storeHeartbeats } from '../../../store/sync/presence.js';
import { storeReports } from '../../../store/sync/reports.js';
import { ACTOR } from '../../planner/stand-in/actions.js';
import { createTestDatabase, query } from '../../support/postgres.js';
import { patchFactsOf, readState } from './postgres-state.js';
import { inOrderOfNames, START, type Store } from './store.js';

const UUID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/g;
const OBJECTS = [{ name: 'vmlinux', funcs: [{ name: 'vfs_write' }] }];

/** A schema that comes before pg_catalog in the search path hides PostgreSQL's clocks from the store's queries. */
async function stopTheClock(url: string): Promise<void> {
  const clocks = ['now', 'clock_timestamp', 'statement_timestamp'].map(
    (name) => `CREATE FUNCTION virtual.${name}() RETURNS timestamptz STABLE LANGUAGE sql
               AS 'SELECT at FROM virtual.clock';`,
  );
  await query(
    url,
    `CREATE SCHEMA virtual;
     CREATE TABLE virtual.clock AS SELECT to_timestamp(${START / 1000}) AS at;
     ${clocks.join('\n')}
     ALTER DATABASE ${new URL(url).pathname.slice(1)} SET search_path = public, virtual, pg_catalog`,
  );
}

/** Builds go straight into their table: no node here loads a file. */
async function addPatch(db: Database, { name, replace, hasObjects, builds }: PatchFacts): Promise<void> {
  await createPatch(
    db,
    PatchInput.parse({ name, replace, objects: hasObjects ? OBJECTS : undefined }),
    ACTOR,
  );
  const sha256 = hash('sha256', name);
  await db.prisma.buildFile.create({ data: { sha256, bytes: new Uint8Array() } });
  const file = { module: name, vermagic: '6.12.0 SMP', sha256, size: 1, moduleSigned: false, signatures: [] };
  await db.prisma.build.createMany({ data: builds.map((build) => ({ patchName: name, ...build, ...file })) });
}

export interface PostgresStore extends Store {
  /** Puts the script's names in place of the store's random ids. */
  rename(json: string): string;
  close(): Promise<void>;
}

export async function onPostgres(): Promise<PostgresStore> {
  const database = await createTestDatabase();
  await stopTheClock(database.url);
  const db = openDatabase(database.url, pino({ level: 'silent' }));
  const { token: joinSecret, ...joinToken } = await createJoinToken(db, { labels: {} }, ACTOR);
  const [ids, names] = [new Map<string, string>(), new Map<string, string>()];
  const epochs = new Map<string, number>();
  const patches = new Map<string, PatchFacts>();
  const idOf = (name: string) => ids.get(name)!;
  const instanceOf = (epoch: number) => `instance-${epoch}`;
  let [seq, rollouts] = [0, 0];

  function remember(name: string, id: string) {
    ids.set(name, id);
    names.set(id, name);
  }

  return {
    async wait({ ms }) {
      await db.prisma.$executeRaw`UPDATE virtual.clock SET at = at + ${ms}::int * interval '1 ms'`;
    },
    keepAlive: ({ aliveMs, graceMs }) => keepAlive(db, aliveMs, graceMs),
    async enrol({ onlineMs, ...node }) {
      const request = { ...node, key: node.name, instance: instanceOf(0) };
      const [answer] = await enrolNodes(db, [{ joinToken, joinSecret, request, onlineMs }]);
      if (answer instanceof Refusal) throw answer;
      remember(node.name, answer!.id);
    },
    async heartbeats({ nodes, ...beat }) {
      await storeHeartbeats(
        db,
        nodes.map((node) => ({ id: idOf(node), ...beat })),
      );
    },
    async reports({ reports, onlineMs }) {
      const batch = reports.map(({ node, report, claimed }) => {
        const epoch = epochs.get(node) ?? 0;
        epochs.set(node, epoch + Number(claimed));
        const claim = claimed ? { epoch, displaced: false } : undefined;
        const instance = instanceOf(epochs.get(node)!);
        return { id: idOf(node), instance, seq: ++seq, claim, report, onlineMs, acceptsLate: false };
      });
      await storeReports(db, batch);
    },
    delete: ({ node }) => deleteNode(db, idOf(node), ACTOR),
    flood: ({ node, times }) =>
      reconsider(db.prisma, sql`SELECT ${idOf(node)}::uuid FROM generate_series(1, ${times}::int)`),
    async start({ patch, policy, selector }) {
      if (!patches.has(patch.name)) await addPatch(db, patch);
      patches.set(patch.name, await patchFactsOf(db.prisma, patch.name));
      const { id } = await createRollout(db, { patch: patch.name, policy, selector }, ACTOR, null);
      remember(`rollout-${++rollouts}`, id);
    },
    act: async ({ rollout, action }) =>
      void (await actOnRollout(db, idOf(rollout), action, { actor: ACTOR })),
    // As worker/step-rollout.ts does it, which does not show its snapshot.
    plan: ({ rollout }) =>
      db.transaction(async (tx) => {
        const record = toRecord((await lockRollout(tx, idOf(rollout)))!);
        const snapshot = inOrderOfNames(await loadSnapshot(tx, record, await patchFactsOf(tx, record.patch)));
        await applyPlan(tx, planStep(snapshot), snapshot.now);
        return snapshot;
      }),
    state: async () => ({ ...(await readState(db)), patches }),
    rename: (json) => json.replace(UUID, (id) => names.get(id) ?? id),
    async close() {
      await db.close();
      await database.drop();
    },
  };
}
