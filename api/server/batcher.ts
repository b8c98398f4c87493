import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Refusal } from '../../protocol/problem.js';

/** Under steady traffic a batch waits this long to fill, because each has a fixed cost. */
const LINGER_MS = 20;

export function overloaded(): Refusal {
  return new Refusal(503, 'overloaded', 'The server has more work than it can take. Try again shortly.');
}

export interface BatchLimits {
  size: number;
  /** More waiting items than this are refused. */
  backlog: number;
}

interface Waiting<Item, Result> {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/** Group commit: an item goes at once if nothing is running, and otherwise with all that came meanwhile. */
export class Batcher<Item, Result> {
  private readonly waiting: Waiting<Item, Result>[] = [];
  private lastBeganAt = -Infinity;
  private running: Promise<void> | null = null;

  /** `run` gives one result for each item, in order. */
  constructor(
    private readonly run: (items: Item[]) => Promise<Result[]>,
    private readonly limits: BatchLimits,
  ) {}

  submit(item: Item): Promise<Result> {
    if (this.waiting.length >= this.limits.backlog) return Promise.reject(overloaded());
    return new Promise((resolve, reject) => {
      this.waiting.push({ item, resolve, reject });
      this.running ??= this.drain();
    });
  }

  async idle(): Promise<void> {
    await this.running;
  }

  private async drain(): Promise<void> {
    do {
      // Lets the requests that have already arrived join in.
      await nextTurn();
      const lingerMs = this.lastBeganAt + LINGER_MS - performance.now();
      if (lingerMs >= 1 && this.waiting.length < this.limits.size) await sleep(lingerMs);
      this.lastBeganAt = performance.now();
      const batch = this.waiting.splice(0, this.limits.size);
      try {
        const results = await this.run(batch.map(({ item }) => item));
        batch.forEach(({ resolve }, index) => resolve(results[index] as Result));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    } while (this.waiting.length > 0);
    this.running = null;
  }
}
