export const LEVEL = { alert: 1, error: 3, warning: 4, notice: 5, info: 6, debug: 7 } as const;
export type Level = keyof typeof LEVEL;

export const TAINT = { oops: 1 << 7, warning: 1 << 9, outOfTree: 1 << 12, livepatch: 1 << 15 } as const;

export const LOG_RECORDS = 4096;

export interface LogLine {
  readonly seq: number;
  readonly level: number;
  readonly message: string;
}

/** The kernel's ring buffer, and the taint mask and counters that go with it. */
export class KernelLog {
  tainted = 0;
  oopses = 0;
  warnings = 0;
  private readonly ring: LogLine[] = [];
  private nextSeq = 0;

  constructor(private readonly debug: boolean) {}

  print(level: Level, message: string): void {
    if (level === 'debug' && !this.debug) return;
    const seq = this.nextSeq++;
    this.ring[seq % LOG_RECORDS] = { seq, level: LEVEL[level], message };
  }

  livepatch(level: Level, message: string): void {
    this.print(level, `livepatch: ${message}`);
  }

  warn(where: string): void {
    this.print('warning', '------------[ cut here ]------------');
    this.print('warning', `WARNING: CPU: 0 PID: 1 at ${where}`);
    this.print('warning', '---[ end trace 0000000000000000 ]---');
    this.warnings++;
    this.tainted |= TAINT.warning;
  }

  oops(where: string): void {
    this.print('alert', 'BUG: kernel NULL pointer dereference, address: 0000000000000000');
    this.print('warning', `Oops: 0000 [#${++this.oopses}] SMP`);
    this.print('warning', `RIP: 0010:${where}`);
    this.print('warning', '---[ end trace 0000000000000000 ]---');
    this.tainted |= TAINT.oops;
  }

  get lastSeq(): number {
    return this.nextSeq - 1;
  }

  after(seq: number): LogLine[] {
    const lines: LogLine[] = [];
    for (let at = Math.max(seq + 1, this.nextSeq - LOG_RECORDS, 0); at < this.nextSeq; at++) {
      const line = this.ring[at % LOG_RECORDS];
      if (line) lines.push(line);
    }
    return lines;
  }
}
