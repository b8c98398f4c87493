// NOTIFY is only a hint and can be lost, so whatever follows the database also polls it. A poller runs its task
// at an interval, runs it sooner when a hint wakes it, and never runs it twice at once.

import { setTimeout as sleep } from 'node:timers/promises';

export interface PollerOptions {
  /** From the end of one run to the start of the next, unless it is woken sooner. */
  intervalMs: number;
  /** The least time between two runs, so that a storm of hints does not become a storm of queries. */
  leastGapMs?: number;
  /** Whether the process stays alive for the poller alone. */
  keepsProcessAlive?: boolean;
  task: () => Promise<void>;
  /** A failed run does not stop the poller. `failuresInARow` is 1 for the first of an outage. */
  onError: (error: Error, failuresInARow: number) => void;
}

export class Poller {
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | null = null;
  private wokenMeanwhile = false;
  private stopped = false;
  private failuresInARow = 0;

  constructor(private readonly options: PollerOptions) {}

  /**
   * Starts the poller, or brings its next run forward. A run in progress may have read the database too early, so
   * one more follows it, however many calls came meanwhile. Resolves when the run in progress has ended.
   */
  wake(): Promise<void> {
    if (this.stopped) return Promise.resolve();
    if (this.running) this.wokenMeanwhile = true;
    this.timer ??= this.startTimer();
    return (this.running ??= this.run().then(() => this.scheduleNext()));
  }

  /** No run starts after this. Resolves when the run in progress has ended. */
  async stop(): Promise<void> {
    this.stopped = true;
    clearInterval(this.timer);
    await this.running;
  }

  private startTimer(): NodeJS.Timeout {
    const timer = setInterval(() => void (this.running ?? this.wake()), this.options.intervalMs);
    return this.options.keepsProcessAlive ? timer : timer.unref();
  }

  private async run(): Promise<void> {
    const { task, onError, leastGapMs } = this.options;
    this.wokenMeanwhile = false;
    try {
      await task();
      this.failuresInARow = 0;
    } catch (error) {
      // After `stop`, the likely cause is that the database connection was closed under the task.
      if (!this.stopped) onError(error as Error, ++this.failuresInARow);
    }
    if (leastGapMs) await sleep(leastGapMs);
  }

  private scheduleNext(): void {
    this.running = null;
    if (this.stopped) return;
    this.timer?.refresh();
    if (this.wokenMeanwhile) setTimeout(() => void (this.running ?? this.wake()), 0);
  }
}
