// Histories in which the release has already left a node with the wrong patches. The upgrade mends none by itself:
// a missing patch waits for its standing rollout, and one that should be gone waits for a retry.
import { expect } from 'vitest';
import { type History, ONE, STACKED, SUCCEEDED, superseding, TWO } from './histories.js';
import { objectsOf, type Scene } from './scene.js';

const DB = { count: 1, labels: { role: 'db' } };
const PAUSED = { state: 'paused' };
const ROLLED_BACK = { state: 'rolled_back' };
const ALSO_STACKED = { replace: false, objects: objectsOf('pipe_read') };

/** The rollout has seen that the nodes lack its patch, and they have heard of no order for it. */
async function holdsBack(scene: Scene, patch: string, fields: object, ...stacks: string[]) {
  await scene.reaches(patch, fields);
  await scene.heard();
  await scene.runs(...stacks);
}

async function stillRunning(scene: Scene, patch: string, names: string[]) {
  await scene.reaches(patch, { stillRunning: names.length });
  const { items } = await scene.site.call('GET', `/v1/rollouts/${scene.rollouts.get(patch)}/still-running`);
  expect(items.map(({ name }: any) => name)).toEqual(names);
}

/** The first node keeps the patch, even once the rollback has looked at it, until the operator retries. */
async function goesOnRetry(scene: Scene, patch: string, before: string[], after: string[]) {
  const [{ name }] = await scene.nodes();
  await scene.reviewNodes(patch);
  await scene.heard();
  await scene.runs(...before);
  await stillRunning(scene, patch, [name]);
  await scene.act(patch, 'retry');
  await scene.runs(...after);
  await stillRunning(scene, patch, []);
}

export const DAMAGE: Record<string, History> = {
  'latecomer-without-base': {
    groups: [ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', STACKED);
      await scene.bootLatecomer();
      await scene.reaches('b', { counts: { patched: 2 } });
      await scene.runs('a b', 'b');
      await scene.act('a', 'pause');
    },
    left: { a: { ...PAUSED, counts: { total: 1 } }, b: SUCCEEDED },
    async finish(scene) {
      await holdsBack(scene, 'a', { ...PAUSED, counts: { pending: 1 } }, 'a b', 'b');
      await scene.act('a', 'resume');
      await scene.runs('a b', 'a b');
    },
  },

  'base-repeated': {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', STACKED);
      await scene.repeat('a');
      await scene.runs('a', 'a');
      await scene.setWindow('b', 'closed');
    },
    left: { a: SUCCEEDED, b: SUCCEEDED, 'a again': SUCCEEDED },
    async finish(scene) {
      await holdsBack(scene, 'b', { waiting: { for: 'window' }, counts: { pending: 2 } }, 'a', 'a');
      await scene.setWindow('b', 'open');
      await scene.runs('a b', 'a b');
    },
  },

  'unrelated-replaced': {
    groups: [ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', { objects: objectsOf('vfs_read') });
      await scene.runs('b');
    },
    left: { a: SUCCEEDED, b: SUCCEEDED },
    async finish(scene) {
      await scene.bootLatecomer();
      await scene.reaches('b', { policy: { unrelatedPatches: 'replace' }, counts: { patched: 2 } });
      await scene.runs('b', 'b');
      await scene.rollBack('b');
      await scene.runs('a', 'a');
    },
  },

  'withdrawn-and-rebooted': {
    groups: [ONE],
    async begin(scene) {
      await scene.bootLatecomer();
      await scene.ship('a');
      await scene.ship('b', superseding(scene, 'a'));
      await scene.withdraw('b');
      await scene.heard();
      await scene.bootLatecomer();
      await scene.reaches('b', this.left.b!);
      await scene.runs('b', '');
      await scene.act('a', 'pause');
    },
    left: { a: PAUSED, b: { state: 'aborted', counts: { patched: 1, skipped: 1 } } },
    async finish(scene) {
      await holdsBack(scene, 'a', { ...PAUSED, counts: { pending: 1 } }, 'b', '');
      await scene.act('a', 'resume');
      await scene.runs('b', 'a');
    },
  },

  'passed-by': {
    groups: [DB, ONE],
    async begin(scene) {
      await scene.ship('b');
      await scene.addPatch('c', { objects: undefined });
      await scene.start('c', {}, DB.labels);
      await scene.reaches('c', this.left.c!);
      await scene.rollBack('b');
      await scene.runs('b', '');
    },
    left: { b: { ...ROLLED_BACK, counts: { patched: 1, rolled_back: 1 } }, c: { counts: { skipped: 1 } } },
    finish: (scene) => goesOnRetry(scene, 'b', ['b', ''], ['', '']),
  },

  'passed-by-while-offline': {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.takeOffline(0);
      await scene.rollBack('a');
      await scene.ship('b', STACKED);
      await scene.reconnect();
      await scene.reaches('b', { counts: { patched: 2 } });
      await scene.runs('a b', 'b');
    },
    left: { a: { ...ROLLED_BACK, counts: { skipped: 1 } }, b: SUCCEEDED },
    async finish(scene) {
      await scene.reaches('a', { counts: { skipped: 0, failed: 1 } });
      await goesOnRetry(scene, 'a', ['a b', 'b'], ['b', 'b']);
    },
  },

  'no-way-back': {
    groups: [ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', superseding(scene, 'a'));
      await scene.withdraw('a');
      await scene.withdraw('b');
      await scene.rollBack('b');
    },
    left: { a: { state: 'aborted' }, b: { ...ROLLED_BACK, counts: { failed: 1 } } },
    finish: (scene) => goesOnRetry(scene, 'b', ['b'], ['']),
  },

  // The retry is for the second node, which could not go back. It never reaches the first.
  'passed-by-a-retry': {
    groups: [DB, ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', superseding(scene, 'a'));
      await scene.ship('c', STACKED, {}, DB.labels);
      await scene.withdraw('a');
      await scene.rollBack('b');
      await scene.act('b', 'retry');
      await scene.heard();
      await scene.reaches('b', this.left.b!);
    },
    left: { b: { ...ROLLED_BACK, counts: { patched: 1, failed: 1 } } },
    async finish(scene) {
      await scene.reviewNodes('b');
      await holdsBack(scene, 'b', { stillRunning: 2 }, 'b c', 'b');
      await scene.act('b', 'retry');
      await scene.runs('c', '');
    },
  },

  // The first rollout's failed member must not keep the patch on when the second is rolled back.
  'failed-then-repeated': {
    groups: [{ count: 1, tasks: [{ comm: 'rsync', in: 'vmlinux:vfs_write', since: 'load', for: '10s' }] }],
    async begin(scene) {
      await scene.addPatch('a');
      await scene.start('a', { onStall: 'reverse', transitionTimeout: '2s', retries: 0 });
      await scene.reaches('a', PAUSED);
      await scene.rollBack('a');
      await scene.repeat('a');
    },
    left: { a: { ...ROLLED_BACK, counts: { failed: 1 } }, 'a again': SUCCEEDED },
    async finish(scene) {
      await scene.rollBack('a again');
      await scene.runs('');
    },
  },

  pruned: {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a', {}, { waves: [1, '100%'] });
      await scene.ship('b', STACKED);
      await scene.ship('c', ALSO_STACKED);
      await scene.prune('a', 0);
    },
    left: { a: { ...SUCCEEDED, counts: { total: 2, patched: 2 } } },
    regainMembers: ['a'],
    async finish(scene) {
      await scene.reviewNodes('a');
      expect((await scene.members('a')).map(({ wave }) => wave)).toEqual([1, 2]);
      await scene.rollBack('a');
      await scene.runs('b c', 'b c');
      await scene.reaches('a', { stillRunning: 0, counts: { total: 2, patched: 0, rolled_back: 2 } });
    },
  },

  'passed-by-and-pruned': {
    groups: [DB, ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', STACKED, {}, DB.labels);
      await scene.ship('c', ALSO_STACKED, {}, DB.labels);
      await scene.rollBack('a');
      await scene.prune('a', 1);
    },
    left: { a: { ...ROLLED_BACK, counts: { patched: 1 } } },
    regainMembers: ['a'],
    finish: (scene) => goesOnRetry(scene, 'a', ['a b c', ''], ['b c', '']),
  },
};
