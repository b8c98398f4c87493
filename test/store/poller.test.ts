import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Poller, type PollerOptions } from '../../store/db/poller.js';

/** A poller whose runs end only when the test says so. */
function heldPoller(options: Partial<PollerOptions> = {}) {
  const runs: { resolve: () => void; reject: (error: Error) => void }[] = [];
  const failures: number[] = [];
  const poller = new Poller({
    intervalMs: 1e9,
    task: () => new Promise((resolve, reject) => runs.push({ resolve, reject })),
    onError: (_error, inARow) => failures.push(inARow),
    ...options,
  });
  onTestFinished(() => void poller.stop());
  const run = (count: number) => vi.waitUntil(() => runs[count - 1], { interval: 2, timeout: 10_000 });
  return { poller, runs, failures, run };
}

test('a burst of hints during a run makes one more run, even if the first fails', async () => {
  const { poller, runs, failures, run } = heldPoller({ leastGapMs: 10 });
  for (let hint = 0; hint < 100; hint++) void poller.wake();
  for (const count of [1, 2]) (await run(count)).reject(new Error('away'));
  // Long enough for a third run to begin, if one were coming.
  await sleep(100);
  expect([runs.length, failures]).toEqual([2, [1, 2]]);
});

test('it runs again unasked, never twice at once, and counts failures from the last success', async () => {
  const { poller, runs, failures, run } = heldPoller({ intervalMs: 2 });
  void poller.wake();
  await sleep(30);
  expect(runs).toHaveLength(1);
  (await run(1)).reject(new Error('away'));
  (await run(2)).resolve();
  (await run(3)).reject(new Error('away'));
  await run(4);
  expect(failures).toEqual([1, 1]);
});

test('stopping waits for the run in progress, and starts no other', async () => {
  const { poller, runs } = heldPoller({ intervalMs: 2 });
  void poller.wake();
  void poller.wake();
  const stopped = poller.stop().then(() => 'stopped');
  expect(await Promise.race([stopped, sleep(20, 'waiting')])).toBe('waiting');
  runs[0]!.resolve();
  await stopped;
  void poller.wake();
  await sleep(20);
  expect(runs).toHaveLength(1);
});
