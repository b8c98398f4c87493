import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { busiestMoment, violationsIn } from '../simulation/checker.js';
import { eventually } from '../support/control-plane.js';
import { APIS, type Backend, Cluster, PATIENCE_MS, WORKERS } from './cluster.js';
import { Trial } from './trial.js';

/** Longer than a node may be silent. */
const POSTGRES_AWAY_MS = 13_000;
/** A step writes its sample last, after the orders that it dispatches. */
export const END_OF_STEP = 'rollout_samples';

/** Declares the faults that both queue back ends must survive, and gives the means to declare more. */
export function chaosScenarios(backend: Backend) {
  let cluster: Cluster;
  beforeAll(async () => void (cluster = await Cluster.open(backend)));
  afterAll(() => cluster?.close());
  beforeEach(async ({ onTestFailed }) => {
    onTestFailed(() => console.error(cluster.logs()));
    await cluster.start();
  });

  function survives(name: string, fault: (trial: Trial, cluster: Cluster) => Promise<unknown>) {
    test(`a rollout survives ${name}`, async () => {
      const trial = new Trial(cluster);
      await fault(trial, cluster);
      const evidence = await trial.finish();
      expect(violationsIn(evidence)).toEqual([]);
      expect(cluster.crashed()).toEqual([]);
      // The checker had something to judge.
      expect(busiestMoment(evidence.nodes).names.length).toBeGreaterThan(1);
      expect(evidence.operatorWrites.acknowledged.length).toBeGreaterThan(3);
      expect(new Set(evidence.receipts.map(({ node }) => node)).size).toBe(evidence.nodes.length);
    });
  }

  survives(
    'SIGKILL to a worker in the middle of a step, and to an API in the middle of a write',
    async (trial) => {
      await trial.reachMiddle();
      await cluster.catchWriting(END_OF_STEP, WORKERS, (name) => cluster.kill(name));
      await trial.progress();
      await cluster.catchWriting('node_reports', APIS, (name) => cluster.kill(name));
    },
  );

  survives('SIGKILL to all four, for longer than a node may be silent', async (trial) => {
    await trial.reachMiddle();
    await cluster.kill(...APIS, ...WORKERS);
    // The workers come back first, and find every node silent.
    await cluster.start(WORKERS);
    const online = () =>
      cluster.query('SELECT 1 FROM nodes WHERE deleted_at IS NULL AND online_until > now()');
    await eventually(online, (rows) => rows.length === 0, PATIENCE_MS);
    await cluster.start(APIS);
    expect(await trial.eventTypes()).toContain('control_plane.returned');
  });

  survives('a worker that is frozen past its locks in the middle of a step, and wakes', async (trial) => {
    await trial.reachMiddle();
    const frozen = await cluster.catchWriting(END_OF_STEP, WORKERS, (name) =>
      cluster.signal(name, 'SIGSTOP'),
    );
    await trial.progress().finally(() => cluster.signal(frozen, 'SIGCONT'));
    // From here on, only the woken one can finish the rollout.
    await cluster.kill(...WORKERS.filter((name) => name !== frozen));
  });

  survives('a crash and restart of PostgreSQL', async (trial) => {
    await trial.reachMiddle();
    await cluster.crashPostgres();
    await sleep(POSTGRES_AWAY_MS);
    await cluster.startPostgres();
  });

  survives(
    'requests that are dropped, delayed and repeated, and answers lost after the write',
    async (trial) => {
      trial.proxy.lossy = true;
      await trial.reachMiddle();
      await trial.until(({ wave }) => wave === 3);
      trial.proxy.lossy = false;
      expect([...trial.proxy.mishaps].sort()).toEqual(['delay', 'drop', 'lose-answer', 'repeat']);
      // The first answers to these were lost too, so each was asked for twice.
      const types = await trial.eventTypes();
      expect(types.filter((type) => type === 'rollout.created')).toHaveLength(1);
      expect(await cluster.query('SELECT 1 FROM nodes WHERE deleted_at IS NULL')).toHaveLength(
        trial.fleet.nodes.length,
      );
    },
  );

  survives('half of the fleet being cut off, and returning at once', async (trial) => {
    const loading = await trial.reachMiddle();
    const { nodes } = trial.fleet;
    const half = nodes.filter((_, index) => index % 2 === nodes.indexOf(loading) % 2);
    const heal = trial.proxy.cutOff(half.map(({ name }) => name));
    const halted = await trial.until(({ state }) => state !== 'running').finally(heal);
    expect(halted).toMatchObject({ state: 'paused', pausedBy: 'outage' });
    await trial.until(({ state }) => state !== 'paused');
  });

  return { survives, cluster: () => cluster };
}
