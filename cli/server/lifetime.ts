import { setTimeout as sleep } from 'node:timers/promises';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const STOP_TIMEOUT_MS = 8000;
const EXIT_GRACE_MS = 500;

/** The parts that a server process has started, and the reason to stop them. */
export class Lifetime {
  private readonly stopper = new AbortController();
  private readonly stops: (() => Promise<unknown>)[] = [];
  private failure: Error | undefined;

  /** Aborted by a signal or by `fail`. */
  readonly signal = this.stopper.signal;
  /** Resolves at the same moment. */
  readonly ended = new Promise((resolve) => this.signal.addEventListener('abort', resolve));

  /** Parts stop in the reverse of this order. One that hangs does not keep the rest from stopping. */
  onStop(stop: () => Promise<unknown>, timeoutMs = STOP_TIMEOUT_MS): void {
    this.stops.unshift(() => Promise.race([stop(), sleep(timeoutMs, undefined, { ref: false })]));
  }

  fail(error: Error): void {
    if (!this.signal.aborted) this.failure = error;
    this.stopper.abort();
  }

  /** Runs `main`, and then stops every part, however it ended. */
  static async run(main: (lifetime: Lifetime) => Promise<void>): Promise<void> {
    const lifetime = new Lifetime();
    // A repeat does not hurry us: under `npm start` one Ctrl-C arrives twice.
    for (const signal of SIGNALS) process.on(signal, () => lifetime.stopper.abort());
    await main(lifetime).catch((error: Error) => lifetime.fail(error));
    lifetime.stopper.abort();
    for (const stop of lifetime.stops) await stop().catch((error: Error) => (lifetime.failure ??= error));
    // A client of a server that is away would go on reconnecting.
    setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
    if (lifetime.failure) throw lifetime.failure;
  }
}
