import { expect } from 'vitest';
import { History } from '../../../planner/stack/history.js';
import { Refusal } from '../../../protocol/problem.js';
import { inMemory } from './in-memory.js';
import { onPostgres } from './on-postgres.js';
import { Script } from './script.js';
import type { Step, Store } from './store.js';

/** What one step gave, and all that the store held after it. */
export interface Moment {
  step: Step;
  result: any;
  state: any;
}

async function play(store: Store, step: Step, rename = (json: string) => json): Promise<Moment> {
  const [kind, given] = step;
  let result: unknown;
  try {
    result = await store[kind](given as never);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    result = { refused: error.code };
  }
  const json = JSON.stringify({ step, result, state: await store.state() }, (_, value) =>
    value instanceof History
      ? { rollouts: value.rollouts, patches: value.patches }
      : value instanceof Map
        ? Object.fromEntries(value)
        : value,
  );
  return JSON.parse(rename(json));
}

function expectSame(standIn: Moment, postgres: Moment, index: number): void {
  expect(standIn, `the stand-in (+) leaves PostgreSQL (-) at step ${index}, ${postgres.step[0]}`).toEqual(
    postgres,
  );
}

/** Plays a seed's script against both stores, and throws at the first difference. Gives what PostgreSQL did. */
export async function compareStores(seed: number, rounds: number): Promise<Moment[]> {
  const [standIn, postgres] = [inMemory(), await onPostgres()];
  const moments: Moment[] = [];
  try {
    for (const step of new Script(seed, standIn.world).steps(rounds)) {
      const moment = await play(postgres, step, postgres.rename);
      expectSame(await play(standIn, step), moment, moments.length);
      moments.push(moment);
    }
  } finally {
    await postgres.close();
  }
  return moments;
}

/** The same comparison, with what PostgreSQL did earlier. */
export async function compareWithRecording(standIn: Store, moments: Moment[]): Promise<void> {
  for (const [index, moment] of moments.entries())
    expectSame(await play(standIn, moment.step), moment, index);
}
