import { expect, test } from 'vitest';
import { Policy } from '../../protocol/policy.js';
import { fieldErrors } from '../../protocol/problem.js';
import { amountOf, Duration, durationMs } from '../../protocol/quantity.js';
import { RolloutInput } from '../../protocol/rollout.js';

const window = (fields: object) => ({ windows: [{ from: '22:00', to: '03:00', ...fields }] });

test('every field has a cautious default, and the last four are off', () => {
  expect(Policy.parse({})).toEqual({
    waves: [1, '5%', '25%', '100%'],
    maxInFlight: 500,
    soak: '10m',
    transitionTimeout: '10m',
    unrelatedPatches: 'keep',
    onStall: 'reverse',
    retries: 2,
    maxFailures: 0,
    onFailure: 'pause',
    foreignPatches: 'keep',
    newerPatches: 'keep',
  });
});

test('a policy is stored in one spelling, which reads back as itself', () => {
  const policy = Policy.parse({
    soak: '1 Hour 30 mins',
    maxFailures: '2.5 %',
    ...window({ days: ['Monday'], to: '3:00' }),
  });
  expect(policy).toMatchObject({
    soak: '1h30m',
    maxFailures: '2.5%',
    windows: [{ days: ['mon'], to: '03:00', zone: 'UTC' }],
  });
  expect(Policy.parse(policy)).toEqual(policy);
});

test.each<[object, string, string]>([
  [{ canary: 1 }, 'canary', 'unknown key'],
  [{ spreadBy: { label: 'zone', maxInFlight: 1, max: 2 } }, 'spreadBy.max', 'unknown key'],
  [window({ tz: 'UTC' }), 'windows[0].tz', 'unknown key'],
  [{ waves: [] }, 'waves', 'at least one wave'],
  [{ waves: [0, '100%'] }, 'waves[0]', 'more than 0'],
  [{ waves: [1.5, '100%'] }, 'waves[0]', 'whole number of nodes or a share'],
  [{ waves: [10, 5, '100%'] }, 'waves[1]', '5 cannot follow 10'],
  [{ waves: ['50%', 3, '20%', '100%'] }, 'waves[2]', '20% cannot follow 50%'],
  [{ waves: ['100%', 5] }, 'waves[1]', '5 cannot follow 100%'],
  [{ waves: ['100.0%', 5] }, 'waves[1]', '5 cannot follow 100%'],
  [{ waves: [1, '50%'] }, 'waves[1]', 'the last share must be 100%'],
  [{ waves: ['150%'] }, 'waves[0]', 'more than 100%'],
  [{ maxInFlight: '0%' }, 'maxInFlight', 'more than 0'],
  [{ maxInFlight: 'all' }, 'maxInFlight', 'whole number of nodes or a share'],
  [{ maxFailures: -1 }, 'maxFailures', 'not be negative'],
  [{ soak: 600 }, 'soak', 'a duration with a unit'],
  [{ soak: '-5m' }, 'soak', 'a duration with a unit'],
  [{ soak: '1 month' }, 'soak', 'a duration with a unit'],
  [{ soak: '1 30m' }, 'soak', 'a duration with a unit'],
  [{ soak: '9999d' }, 'soak', 'at most 3650d'],
  [{ maxFailures: '1 0%' }, 'maxFailures', 'whole number of nodes or a share'],
  [{ transitionTimeout: '0s' }, 'transitionTimeout', 'more than 0s'],
  [{ retries: -1 }, 'retries', 'from 0 to 100'],
  [{ onStall: 'force' }, 'onStall', 'reverse or wait'],
  [{ onFailure: 'go on' }, 'onFailure', 'pause or rollback'],
  [{ preflight: true }, 'preflight', 'skip or halt'],
  [{ approveBefore: [0] }, 'approveBefore[0]', 'count from 1'],
  [{ approveBefore: [5] }, 'approveBefore[0]', 'no wave 5: the last is 4'],
  [window({ days: ['mo'] }), 'windows[0].days[0]', 'one of mon, tue'],
  [window({ from: '25:00' }), 'windows[0].from', 'a time of day'],
  [window({ from: 1320 }), 'windows[0].from', 'a time of day'],
  [window({ to: '22:00' }), 'windows[0].to', 'a whole day is 00:00 to 24:00'],
  [window({ zone: 'Berlin' }), 'windows[0].zone', 'IANA time zone'],
])('%j is refused with its field and cause', (policy, field, cause) => {
  const message = expect.stringContaining(cause);
  expect(fieldErrors(Policy.safeParse(policy).error!.issues)).toMatchObject([{ field, message }]);
  const inRollout = RolloutInput.safeParse({ patch: 'fix', selector: {}, policy });
  expect(fieldErrors(inRollout.error!.issues)).toMatchObject([{ field: `policy.${field}`, message }]);
});

test.each([
  ['250ms', 250],
  ['0', 0],
  ['1.5h', 5_400_000],
  ['1d 2h 3m 4s', 93_784_000],
  ['90 seconds', 90_000],
])('the duration %s is %i ms', (text, ms) => {
  expect(durationMs(Duration.parse(text))).toBe(ms);
});

test('a share is exact where floating point is not', () => {
  expect([amountOf('7%', 100), amountOf('2.5%', 10), amountOf(3, 1000)]).toEqual([7, 0.25, 3]);
});
