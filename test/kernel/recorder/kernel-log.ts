import { constants, openSync, readSync } from 'node:fs';
import { RECORDED_LOG } from '../../../agent/replay/transcript.js';

/** Each attempt at a transition logs this for every task that it could not switch. It names pids, so it is not recorded. */
const BLOCKED = 'livepatch: klp_try_switch_task:';
const DRAIN_MS = 1000;

/** The guest's kernel log. A record lost to an overflow is an error, never a gap in a recording. */
export class KernelLog {
  private readonly kmsg = openSync('/dev/kmsg', constants.O_RDONLY | constants.O_NONBLOCK);
  private readonly record = Buffer.alloc(8192);
  private readonly messages: string[] = [];
  private blocked = 0;

  constructor() {
    setInterval(() => this.drain(), DRAIN_MS).unref();
  }

  /** The messages since the last call that belong in a transcript. */
  take(): string[] {
    this.drain();
    return this.messages.splice(0);
  }

  /** Grows with each attempt that leaves a transition open. */
  timesBlocked(): number {
    this.drain();
    return this.blocked;
  }

  private drain(): void {
    try {
      for (;;) {
        const text = this.record.toString('utf8', 0, readSync(this.kmsg, this.record));
        const message = /;(.*)/.exec(text)![1]!;
        if (message.startsWith(BLOCKED)) this.blocked++;
        else if (RECORDED_LOG.test(message)) this.messages.push(message);
      }
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
    }
  }
}
