import { expect, test } from 'vitest';
import { compareStores, compareWithRecording, type Moment } from './conformance/compare.js';
import { inMemory } from './conformance/in-memory.js';
import type { Store } from './conformance/store.js';

// The planner's tests and the seeded simulation prove something only while their store acts as the real one does.
// After a change to either, play more scripts: CONFORMANCE_SEEDS=100.
const SEEDS = Array.from({ length: Number(process.env.CONFORMANCE_SEEDS ?? 4) }, (_, index) => index + 1);
const ROUNDS = 40;

const played = new Map<number, Promise<Moment[]>>();

function momentsOf(seed: number) {
  if (!played.has(seed)) played.set(seed, compareStores(seed, ROUNDS));
  return played.get(seed)!;
}

const recordings = () => Promise.all(SEEDS.map(momentsOf));

test.each(SEEDS)('the stand-in and PostgreSQL agree after every step of script %i', async (seed) => {
  expect((await momentsOf(seed)).length).toBeGreaterThan(ROUNDS);
});

test('the scripts reach the cases in which a store has something to decide', async () => {
  const reached = new Set<string>();
  for (const { step, result, state } of (await recordings()).flat()) {
    reached.add(result?.refused ?? (step[0] === 'act' ? step[1].action : step[0]));
    if (step[0] !== 'plan') continue;
    const { backlog, deserted, witnesses, controlPlaneUp, nodes, inFlightBySpread } = result;
    const cases = {
      backlog,
      deserted,
      away: !controlPlaneUp,
      spread: Object.keys(inFlightBySpread).length > 0,
      'lost witnesses': witnesses?.untouched.lost > 0,
      'patched witnesses': witnesses?.patched.total > 0,
      'unselected witnesses': witnesses?.untouched.total > witnesses?.selected.total,
      newcomer: nodes.some(({ member }: any) => member === null),
      'several grants': nodes.some(({ grants }: any) => Object.keys(grants).length > 1),
    };
    for (const [name, holds] of Object.entries(cases)) if (holds) reached.add(name);
    const { record, members } = state.rollouts[step[1].rollout];
    reached.add(record.state);
    for (const { status } of Object.values<any>(members)) reached.add(`member ${status.state}`);
    for (const { grants } of nodes) for (const grant of Object.values<string>(grants)) reached.add(grant);
  }
  const wanted = [
    ['pause', 'resume', 'approve', 'abort', 'rollback', 'retry'],
    ['contention', 'no-nodes', 'withdrawn', 'wrong-state'],
    ['backlog', 'deserted', 'away', 'spread', 'newcomer', 'several grants'],
    ['withdraw', 'addBuild', 'prune', 'viewRollback', 'viewNode'],
    ['lost witnesses', 'patched witnesses', 'unselected witnesses'],
    ['paused', 'succeeded', 'aborted', 'rolling_back', 'rolled_back'],
    ['member deferred', 'member skipped', 'member soaking', 'member failed'],
    ['offered', 'held', 'suspended', 'leaving', 'owed'],
  ].flat();
  expect(wanted.filter((name) => !reached.has(name))).toEqual([]);
});

type StandIn = ReturnType<typeof inMemory>;

const PLANTED: Record<string, (standIn: StandIn) => Partial<Store>> = {
  'notices a return only once the node was offline': ({ world, heartbeats }) => ({
    heartbeats(step) {
      const offline = step.nodes.filter((id) => world.nodes.get(id)!.facts.onlineUntil <= world.now());
      const inboxes = [...world.rollouts.values()].map(({ inbox }) => [inbox, inbox.length] as const);
      heartbeats(step);
      for (const [inbox, length] of inboxes)
        inbox.push(...inbox.splice(length).filter((id) => offline.includes(id)));
    },
  }),
  'sees a backlog only if something is left in the inbox': ({ world, plan }) => ({
    plan(step) {
      const backlog = world.rollouts.get(step.rollout)!.inbox.length > world.inboxBatch;
      return { ...(plan(step) as object), backlog };
    },
  }),
  'selects every node': ({ world, start }) => ({
    start(step) {
      start({ ...step, selector: {} });
      [...world.rollouts.values()].at(-1)!.record.selector = step.selector;
    },
  }),
  'prunes nothing': () => ({ prune: () => undefined }),
  'gives no fresh grace': ({ keepAlive }) => ({ keepAlive: (step) => keepAlive({ ...step, graceMs: 0 }) }),
};

test.each(Object.keys(PLANTED))('a stand-in that %s is found out', async (bug) => {
  const replay = async () => {
    for (const moments of await recordings()) {
      const standIn = inMemory();
      await compareWithRecording({ ...standIn, ...PLANTED[bug]!(standIn) }, moments);
    }
  };
  // A difference without the planted bug must not pass for its discovery.
  await recordings();
  await expect(replay()).rejects.toThrow('leaves PostgreSQL');
});
