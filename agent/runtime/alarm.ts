import type { Clock, Interruption } from './clock.js';

/**
 * A sleep that another part of the agent can cut short. A ring that comes early is kept until `clear`.
 * It is its own signal, because a new `AbortController` for each ring is a large part of a simulated node's cost.
 */
export class Alarm implements Interruption {
  rung = false;
  private sleepers: (() => void)[] = [];

  constructor(private readonly clock: Clock) {}

  get aborted(): boolean {
    return this.rung;
  }

  ring(): void {
    this.rung = true;
    for (const wake of this.sleepers.splice(0)) wake();
  }

  clear(): void {
    this.rung = false;
  }

  async sleep(ms: number): Promise<void> {
    if (!this.rung && ms > 0) await this.clock.sleep(ms, this);
  }

  addEventListener(_type: 'abort', wake: () => void): void {
    this.sleepers.push(wake);
  }

  removeEventListener(_type: 'abort', wake: () => void): void {
    this.sleepers = this.sleepers.filter((sleeper) => sleeper !== wake);
  }
}
