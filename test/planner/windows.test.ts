import { describe, expect, test } from 'vitest';
import { isOpen, nextOpening } from '../../planner/windows.js';
import { Window } from '../../protocol/policy.js';
import { counts, Puppets } from './puppets.js';

const berlin = (from: string, to: string, days?: string[]) => [
  Window.parse({ days, from, to, zone: 'Europe/Berlin' }),
];
const openAt = (windows: Window[], ...times: string[]) =>
  times.map((time) => isOpen(windows, Date.parse(time)));
const opensAfter = (windows: Window[], time: string) =>
  new Date(nextOpening(windows, Date.parse(time))!).toISOString();

describe('a window', () => {
  test('runs across midnight from the day on which it opens, in its own zone', () => {
    const windows = berlin('22:00', '03:00', ['mon']);
    expect(
      openAt(windows, '2026-03-02T20:59Z', '2026-03-02T21:00Z', '2026-03-03T01:59Z', '2026-03-03T02:00Z'),
    ).toEqual([false, true, true, false]);
    expect(openAt(windows, '2026-03-02T01:00Z', '2026-03-03T21:30Z')).toEqual([false, false]);
    expect(opensAfter(windows, '2026-03-03T02:00Z')).toBe('2026-03-09T21:00:00.000Z');
  });

  test('keeps its local time when the clocks go forward', () => {
    const windows = berlin('22:00', '04:00', ['sat']);
    expect(openAt(windows, '2026-03-28T21:00Z', '2026-03-29T01:59Z', '2026-03-29T02:00Z')).toEqual([
      true,
      true,
      false,
    ]);
    expect(opensAfter(windows, '2026-03-29T02:00Z')).toBe('2026-04-04T20:00:00.000Z');
  });

  test('that starts in the skipped hour opens when that hour ends', () => {
    expect(opensAfter(berlin('02:30', '04:00'), '2026-03-28T12:00Z')).toBe('2026-03-29T01:00:00.000Z');
  });

  test('that lies wholly in the skipped hour waits for the next week', () => {
    expect(opensAfter(berlin('02:00', '02:45', ['sun']), '2026-03-22T12:00Z')).toBe(
      '2026-04-05T00:00:00.000Z',
    );
  });

  test('is open in both passes of a repeated hour', () => {
    const windows = berlin('02:00', '02:30');
    expect(openAt(windows, '2026-10-25T00:15Z', '2026-10-25T00:45Z', '2026-10-25T01:15Z')).toEqual([
      true,
      false,
      true,
    ]);
    expect(opensAfter(windows, '2026-10-25T00:45Z')).toBe('2026-10-25T01:00:00.000Z');
  });

  test('may be a whole day', () => {
    expect(
      openAt(
        berlin('00:00', '24:00', ['mon']),
        '2026-03-01T23:00Z',
        '2026-03-02T22:59Z',
        '2026-03-02T23:00Z',
      ),
    ).toEqual([true, true, false]);
  });
});

test('work starts when the window opens and stops when it closes, and a rollback does not wait', () => {
  const fleet = new Puppets(40);
  const rollout = fleet.start({ maxInFlight: 1, windows: [{ from: '13:00', to: '13:01' }] });
  fleet.tick(5);
  expect(counts(rollout).pending).toBe(40);
  expect(rollout.record.waiting).toMatchObject({ for: 'window', until: '2026-03-02T13:00:00.000Z' });

  fleet.jumpTo(Date.parse('2026-03-02T13:00:00Z'));
  fleet.tick(120);
  const starts = fleet.world.events.filter(({ type }) => type === 'node.applying').map(({ at }) => at);
  expect(starts[0]).toBe(Date.parse('2026-03-02T13:00:00Z'));
  expect(starts.at(-1)).toBeLessThan(Date.parse('2026-03-02T13:01:00Z'));
  expect(rollout.record.waiting?.until).toBe('2026-03-03T13:00:00.000Z');

  fleet.world.act(rollout, 'rollback');
  fleet.until(() => rollout.record.state === 'rolled_back', 200);
  expect(counts(rollout).rolled_back).toBe(starts.length);
});

test('a node that a pause caught before its load does not start it after the window has closed', () => {
  const fleet = new Puppets(1);
  const rollout = fleet.start({ windows: [{ from: '12:00', to: '12:01' }] });
  fleet.world.act(rollout, 'pause');
  fleet.world.work();
  fleet.tick(120);
  fleet.world.act(rollout, 'resume');
  fleet.tick(10);
  expect(fleet.all[0]!.report.patches).toEqual([]);
  expect(rollout.record.waiting?.for).toBe('window');
});
