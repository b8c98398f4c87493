import { expect, test } from 'vitest';
import { counts, Puppets } from './puppets.js';

function soakingCanary(nodes = 20, policy = {}) {
  const fleet = new Puppets(nodes);
  const rollout = fleet.start({ waves: [1, '100%'], soak: '5m', onFailure: 'rollback', ...policy });
  fleet.until(() => counts(rollout).soaking === 1);
  return { fleet, rollout, canary: fleet.all[0]! };
}

test('a node that goes silent alone has failed', () => {
  const { fleet, rollout, canary } = soakingCanary();
  canary.connected = false;
  fleet.until(() => rollout.record.state === 'rolled_back', 60);
  expect(rollout.members.get(canary.id)!.status).toMatchObject({ state: 'failed', why: { cause: 'silent' } });
});

test('silence is not health: a node that dies just before its soak ends does not pass', () => {
  const { fleet, rollout, canary } = soakingCanary();
  fleet.tick(297);
  canary.connected = false;
  fleet.tick(60);
  expect(counts(rollout)).toMatchObject({ failed: 1, patched: 0, pending: 19 });
});

test('silence that also covers untouched nodes pauses, never rolls back, and ends by itself', () => {
  const { fleet, rollout } = soakingCanary();
  for (const puppet of fleet.all.slice(0, 10)) puppet.connected = false;
  fleet.tick(600);
  expect(rollout.record).toMatchObject({ state: 'paused', pausedBy: 'outage' });
  expect(counts(rollout).failed).toBe(0);
  for (const puppet of fleet.all) puppet.connected = true;
  fleet.until(() => rollout.record.state === 'succeeded');
  expect(counts(rollout).patched).toBe(20);
});

test('no verdict comes before the untouched nodes, which sync less often, have been heard or lost', () => {
  const { fleet, rollout } = soakingCanary();
  // A heartbeat counts only if it is newer than the last.
  fleet.now += 1;
  for (const puppet of fleet.all) {
    if (puppet !== fleet.all[0]) fleet.world.heartbeat(puppet.id, 90_000);
    puppet.connected = false;
  }
  fleet.tick(60);
  expect(rollout.record).toMatchObject({ state: 'running', waiting: { for: 'silence' } });
  fleet.tick(40);
  expect(rollout.record.pausedBy).toBe('outage');
});

test('the odd lost node of a large fleet does not excuse a silent canary', () => {
  const { fleet, rollout, canary } = soakingCanary(200);
  canary.connected = fleet.all[150]!.connected = false;
  fleet.tick(60);
  expect(rollout.members.get(canary.id)!.status.state).toBe('failed');
});

test('in the last wave, the nodes that have passed their soak bear witness', () => {
  const fleet = new Puppets(20);
  const rollout = fleet.start({ waves: ['50%', '100%'], soak: '2m', onFailure: 'rollback' });
  fleet.until(() => counts(rollout).patched === 10 && counts(rollout).soaking === 10);
  fleet.all.forEach((puppet, index) => (puppet.connected = index % 2 === 0));
  fleet.tick(300);
  expect(rollout.record.pausedBy).toBe('outage');
});

test('an operator may go on without the nodes that an outage cut off, and they do not count as failed', () => {
  const { fleet, rollout } = soakingCanary();
  for (const puppet of fleet.all.slice(0, 10)) puppet.connected = false;
  fleet.until(() => rollout.record.state === 'paused');
  fleet.world.act(rollout, 'resume');
  fleet.until(() => rollout.record.state === 'succeeded');
  expect(counts(rollout)).toMatchObject({ patched: 10, deferred: 10, failed: 0 });
});

test("an operator's pause outlasts the outage", () => {
  const { fleet, rollout } = soakingCanary();
  for (const puppet of fleet.all) puppet.connected = false;
  fleet.until(() => rollout.record.state === 'paused');
  fleet.world.act(rollout, 'pause');
  for (const puppet of fleet.all) puppet.connected = true;
  fleet.tick(60);
  expect(rollout.record).toMatchObject({ state: 'paused', pausedBy: 'operator' });
});

test('nothing is judged or dispatched while no API can hear the nodes', () => {
  const { fleet, rollout } = soakingCanary(1);
  fleet.world.aliveUntil = fleet.now;
  fleet.tick(600);
  expect(counts(rollout)).toMatchObject({ soaking: 1, failed: 0 });
  expect(rollout.record.waiting?.for).toBe('control-plane');
});

test('paused time counts against neither the soak nor a silence', () => {
  const { fleet, rollout, canary } = soakingCanary(3);
  fleet.tick(100);
  fleet.world.act(rollout, 'pause');
  canary.connected = false;
  fleet.tick(1000);
  fleet.world.act(rollout, 'resume');
  fleet.tick(10);
  canary.connected = true;
  fleet.tick(185);
  expect(rollout.members.get(canary.id)!.status.state).toBe('soaking');
  fleet.tick(10);
  expect(rollout.members.get(canary.id)!.status.state).toBe('patched');
});
