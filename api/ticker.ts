import type { FastifyBaseLogger } from 'fastify';

/** Runs a task now and then, never twice at once. A run of failures is logged once. */
export class Ticker {
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> | null = null;
  private again = false;
  private stopped = false;
  private failing = false;

  constructor(
    private readonly name: string,
    private readonly everyMs: number,
    private readonly task: () => Promise<void>,
    private readonly log: FastifyBaseLogger,
  ) {}

  /** Starts it, or brings the next run forward. Resolves when the run in progress has ended. */
  poke(): Promise<void> {
    if (this.stopped) return Promise.resolve();
    if (this.running) this.again = true;
    return (this.running ??= this.run());
  }

  async stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.timer);
    await this.running;
  }

  private async run(): Promise<void> {
    clearTimeout(this.timer);
    this.again = false;
    try {
      await this.task();
      this.failing = false;
    } catch (error) {
      if (!this.failing) this.log.warn({ err: error }, `could not ${this.name}`);
      this.failing = true;
    }
    this.running = null;
    if (!this.stopped) this.timer = setTimeout(() => void this.poke(), this.again ? 0 : this.everyMs).unref();
  }
}
