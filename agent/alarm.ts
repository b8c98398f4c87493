import type { Clock } from './clock.js';

/** A sleep that another part of the agent can cut short. A ring that comes early is kept until `clear`. */
export class Alarm {
  rung = false;
  private sleeping: AbortController | null = null;

  constructor(private readonly clock: Clock) {}

  ring(): void {
    this.rung = true;
    // With a reason given, abort() builds no exception and no stack trace.
    this.sleeping?.abort(null);
    this.sleeping = null;
  }

  clear(): void {
    this.rung = false;
  }

  async sleep(ms: number): Promise<void> {
    if (this.rung || ms <= 0) return;
    this.sleeping ??= new AbortController();
    await this.clock.sleep(ms, this.sleeping.signal);
  }
}
