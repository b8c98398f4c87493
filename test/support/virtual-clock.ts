import type { Clock, Interruption } from '../../agent/runtime/clock.js';

interface Sleeper {
  at: number;
  wake: () => void;
}

/** Lets every promise that can settle without time passing do so. */
function drain(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** A clock that moves only when told to. Sleepers wake in order of time, and then of going to sleep. */
export class VirtualClock implements Clock {
  /** Latest first, so that the next one is popped. */
  private readonly sleepers: Sleeper[] = [];

  constructor(private time = 0) {}

  now(): number {
    return this.time;
  }

  get sleeping(): number {
    return this.sleepers.length;
  }

  sleep(ms: number, signal?: Interruption): Promise<void> {
    return new Promise((resolve) => {
      if (signal?.aborted) return resolve();
      const cancel = () => {
        this.sleepers.splice(this.sleepers.lastIndexOf(sleeper), 1);
        resolve();
      };
      const wake = () => {
        signal?.removeEventListener('abort', cancel);
        resolve();
      };
      const sleeper = { at: this.time + Math.max(0, ms), wake };
      const index = this.sleepers.findLastIndex(({ at }) => at > sleeper.at) + 1;
      this.sleepers.splice(index, 0, sleeper);
      signal?.addEventListener('abort', cancel);
    });
  }

  /** Runs until `condition` holds, and says whether it did within `limitMs`. */
  async runUntil(condition: () => boolean, limitMs: number): Promise<boolean> {
    const end = this.time + limitMs;
    for (await drain(); !condition(); await drain()) {
      const next = this.sleepers.at(-1);
      if (!next || next.at > end) {
        this.time = end;
        return condition();
      }
      this.time = next.at;
      while (this.sleepers.at(-1)?.at === next.at) this.sleepers.pop()!.wake();
    }
    return true;
  }

  async advance(ms: number): Promise<void> {
    await this.runUntil(() => false, ms);
  }
}
