import { expect, test } from 'vitest';
import { countCache } from '../../api/operator/count-cache.js';

function counter(first: number) {
  const state = { now: 0, nodes: first };
  const read = countCache(
    async () => [{ nodes: state.nodes++ } as never],
    () => state.now,
  );
  return async (at: number) => {
    state.now = at;
    const [cohort] = await read();
    await new Promise(setImmediate);
    return cohort!.nodes - first;
  };
}

test('a small fleet is counted for every request', async () => {
  const at = counter(100);
  expect([await at(0), await at(0), await at(1)]).toEqual([0, 1, 2]);
});

test("a large fleet's count is shared, renewed behind the requests, and never more than 5 s old", async () => {
  const at = counter(100_000);
  expect([await at(0), await at(1999), await at(2000), await at(2001), await at(7000)]).toEqual([
    0, 0, 0, 1, 2,
  ]);
});
