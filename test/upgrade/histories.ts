// What users were in the middle of when they upgraded. Each history has nodes and patches of its own, and all of
// them share one database. After `finish`, whatever still stands is rolled back, newest first.
import { objectsOf, type Scene } from './scene.js';

export interface History {
  /** Groups of a fleet file. */
  groups: object[];
  /** Under the release. */
  begin(scene: Scene): Promise<unknown>;
  /** Under the release, once every history has begun: for what does not last. */
  lastly?(scene: Scene): Promise<unknown>;
  /** Under the release, after its worker has stopped. */
  withoutWorker?(scene: Scene): Promise<unknown>;
  /** For each patch, what the release must say of its rollout at the upgrade. */
  left: Record<string, object>;
  /** Patches whose pruned members the upgrade puts back, so that their lists grow. */
  regainMembers?: string[];
  /** Under today's code. */
  finish(scene: Scene): Promise<unknown>;
  /** What each node runs when everything is rolled back, unless that is nothing. */
  remains?: string[];
}

export const SUCCEEDED = { state: 'succeeded' };
export const STACKED = { replace: false, objects: objectsOf('vfs_read') };
export const ONE = { count: 1 };
export const TWO = { count: 2 };
/** It holds a transition open for ever. */
const BLOCKED = { count: 1, tasks: [{ comm: 'rsync', in: 'vmlinux:vfs_write' }] };

async function begin(scene: Scene, policy: object, fields: object) {
  await scene.addPatch('a');
  await scene.start('a', policy);
  await scene.reaches('a', fields);
}

async function succeeds(scene: Scene, patch: string, ...stacks: string[]) {
  await scene.reaches(patch, SUCCEEDED);
  await scene.runs(...stacks);
}

export function superseding(scene: Scene, patch: string) {
  return { supersedes: scene.fullName(patch) };
}

export const HISTORIES: Record<string, History> = {
  'mid-wave': {
    groups: [ONE, BLOCKED, ONE],
    async begin(scene) {
      await begin(scene, { waves: [1, '100%'], maxInFlight: 1, maxFailures: 1 }, { wave: 2 });
      await scene.nodeReaches(1, { status: 'stalled' });
    },
    left: { a: { state: 'running', wave: 2, counts: { patched: 1, applying: 1, pending: 1 } } },
    async finish(scene) {
      await scene.actOnNode(1, 'reverse');
      await succeeds(scene, 'a', 'a', '', 'a');
    },
  },

  'mid-wave-turned-back': {
    groups: [ONE, BLOCKED, ONE],
    async begin(scene) {
      await begin(scene, { waves: [2, '100%'], soak: '1h' }, { counts: { soaking: 1 } });
      await scene.nodeReaches(1, { status: 'stalled' });
    },
    left: { a: { state: 'running', counts: { soaking: 1, applying: 1, pending: 1 } } },
    async finish(scene) {
      await scene.reaches('a', this.left.a!);
      await scene.rollBack('a');
    },
  },

  soaking: {
    groups: [TWO],
    begin: async () => {},
    lastly: (scene) => begin(scene, { soak: '30s' }, { counts: { soaking: 2 } }),
    left: { a: { state: 'running', counts: { soaking: 2 } } },
    finish: (scene) => succeeds(scene, 'a', 'a', 'a'),
  },

  'order-unheard': {
    groups: [TWO],
    async begin(scene) {
      await scene.cutOff(1);
      await begin(scene, {}, { counts: { patched: 1, applying: 1 } });
    },
    left: { a: { state: 'running', counts: { patched: 1, applying: 1 } } },
    async finish(scene) {
      await scene.reconnect();
      await succeeds(scene, 'a', 'a', 'a');
    },
  },

  'report-unread': {
    groups: [ONE],
    async begin(scene) {
      await scene.cutOff(0);
      await begin(scene, {}, { counts: { applying: 1 } });
    },
    async withoutWorker(scene) {
      await scene.reconnect();
      await scene.runs('a');
    },
    left: { a: { state: 'running', counts: { applying: 1 } } },
    finish: (scene) => succeeds(scene, 'a', 'a'),
  },

  'awaiting-approval': {
    groups: [TWO],
    begin: (scene) =>
      begin(scene, { waves: [1, '100%'], approveBefore: [2] }, { waiting: { for: 'approval' } }),
    left: { a: { state: 'running', waiting: { for: 'approval' } } },
    async finish(scene) {
      await scene.act('a', 'approve');
      await succeeds(scene, 'a', 'a', 'a');
    },
  },

  'paused-by-operator': {
    groups: [TWO],
    async begin(scene) {
      await begin(scene, { waves: [1, '100%'], approveBefore: [2] }, { waiting: { for: 'approval' } });
      await scene.act('a', 'pause');
    },
    left: { a: { state: 'paused', pausedBy: 'operator', counts: { pending: 1 } } },
    async finish(scene) {
      await scene.act('a', 'resume');
      await scene.reaches('a', { waiting: { for: 'approval' } });
      await scene.act('a', 'approve');
      await succeeds(scene, 'a', 'a', 'a');
    },
  },

  'paused-by-failures': {
    groups: [ONE, { count: 1, without: ['vmlinux:vfs_write'] }, ONE],
    begin: (scene) => begin(scene, { waves: [1, 2, '100%'] }, { state: 'paused' }),
    left: { a: { state: 'paused', pausedBy: 'failures', counts: { patched: 1, failed: 1, pending: 1 } } },
    async finish(scene) {
      await scene.act('a', 'resume');
      await succeeds(scene, 'a', 'a', '', 'a');
    },
  },

  forced: {
    groups: [BLOCKED],
    async begin(scene) {
      await begin(scene, {}, { counts: { applying: 1 } });
      await scene.nodeReaches(0, { status: 'stalled' });
      await scene.actOnNode(0, 'force', { reason: 'INC-1', clearedBy: 'the kernel team' });
      await succeeds(scene, 'a', 'a');
    },
    left: { a: SUCCEEDED },
    finish: (scene) => scene.nodeReaches(0, { needsReboot: true }),
  },

  foreign: {
    groups: [{ count: 1, foreignPatches: [{ module: 'vendor', objects: objectsOf('pipe_read') }] }],
    begin: (scene) => scene.ship('a', STACKED),
    left: { a: SUCCEEDED },
    finish: (scene) => scene.runs('vendor a'),
    remains: ['vendor'],
  },

  quarantined: {
    groups: [{ count: 1, panicOn: ['quarantined.a'] }],
    begin: (scene) => begin(scene, {}, { state: 'paused' }),
    left: { a: { state: 'paused', pausedBy: 'failures', counts: { failed: 1 } } },
    finish: (scene) => scene.nodeReaches(0, { patches: [], quarantined: [{ patch: 'quarantined.a' }] }),
  },

  'skipped-and-deferred': {
    groups: [TWO, { count: 1, livepatch: false }],
    async begin(scene) {
      await scene.takeOffline(1);
      await scene.ship('a');
    },
    left: { a: { ...SUCCEEDED, counts: { patched: 1, deferred: 1, skipped: 1 } } },
    async finish(scene) {
      await scene.reconnect();
      await succeeds(scene, 'a', 'a', 'a', '');
    },
  },

  aborted: {
    groups: [TWO],
    async begin(scene) {
      await begin(scene, { waves: [1, '100%'], approveBefore: [2] }, { waiting: { for: 'approval' } });
      await scene.act('a', 'abort');
    },
    left: { a: { state: 'aborted', counts: { patched: 1 } } },
    finish: (scene) => scene.runs('a', ''),
  },

  'rolling-back': {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', superseding(scene, 'a'));
      await scene.cutOff(1);
      await scene.act('b', 'rollback');
      await scene.reaches('b', this.left.b!);
    },
    left: { a: SUCCEEDED, b: { state: 'rolling_back', counts: { rolled_back: 1, rolling_back: 1 } } },
    async finish(scene) {
      await scene.reconnect();
      await scene.reaches('b', { state: 'rolled_back' });
      await scene.runs('a', 'a');
    },
  },

  'rollback-owed': {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.takeOffline(1);
      await scene.rollBack('a');
      await scene.runs('', 'a');
    },
    left: { a: { state: 'rolled_back', counts: { rolled_back: 1, deferred: 1 } } },
    async finish(scene) {
      await scene.reconnect();
      await scene.runs('', '');
    },
  },

  'rolled-back-by-failures': {
    groups: [{ count: 1, warnOn: ['rolled-back-by-failures.b'] }, ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.addPatch('b', superseding(scene, 'a'));
      await scene.start('b', { waves: [1, '100%'], soak: '1h', onFailure: 'rollback' });
      await scene.reaches('b', { state: 'rolled_back' });
    },
    left: { a: SUCCEEDED, b: { state: 'rolled_back' } },
    finish: (scene) => scene.runs('a', 'a'),
  },

  stacked: {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', STACKED);
    },
    left: { a: SUCCEEDED, b: SUCCEEDED },
    async finish(scene) {
      await scene.runs('a b', 'a b');
      await scene.rollBack('b');
      await scene.runs('a', 'a');
    },
  },

  'stacked-then-folded': {
    groups: [ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', STACKED);
      const cves = ['CVE-2026-1098', 'CVE-2026-1099'];
      await scene.ship('c', {
        ...superseding(scene, 'a'),
        cves,
        objects: objectsOf('vfs_write', 'vfs_read'),
      });
    },
    left: { a: SUCCEEDED, b: SUCCEEDED, c: SUCCEEDED },
    async finish(scene) {
      await scene.runs('c');
      await scene.rollBack('c');
      await scene.runs('a b');
    },
  },

  'superseded-in-part': {
    groups: [{ count: 1, labels: { ring: 'early' } }, ONE],
    async begin(scene) {
      await scene.ship('a');
      await scene.ship('b', superseding(scene, 'a'), {}, { ring: 'early' });
    },
    left: { a: SUCCEEDED, b: SUCCEEDED },
    async finish(scene) {
      await scene.runs('b', 'a');
      await scene.ship('c', superseding(scene, 'b'));
      await scene.runs('c', 'c');
      await scene.rollBack('c');
      await scene.runs('b', 'a');
    },
  },

  withdrawn: {
    groups: [TWO],
    async begin(scene) {
      await scene.ship('a');
      await scene.addPatch('b', superseding(scene, 'a'));
      await scene.start('b', { waves: [1, '100%'], approveBefore: [2] });
      await scene.reaches('b', { waiting: { for: 'approval' } });
      await scene.withdraw('b');
    },
    left: { a: SUCCEEDED, b: { state: 'aborted' } },
    async finish(scene) {
      await scene.runs('b', 'a');
      await scene.rollBack('b');
      await scene.runs('a', 'a');
    },
  },
};
