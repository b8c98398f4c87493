import { closeSync, constants, openSync, readSync } from 'node:fs';
import { type LogRecord, lostBetween } from './host.js';

const RECORD_BYTES = 8192;
/** What a flood leaves unread is read by the next call. */
const RECORDS_PER_READ = 100_000;
const LEVELS = 8;

/** Null for a record that user space wrote, which could otherwise pass for a kernel warning. */
export function parseRecord(text: string): LogRecord | null {
  const [, priority, seq, message] = /^(\d+),(\d+),[^;]*;(.*)/.exec(text) ?? [];
  if (message === undefined || Number(priority) >= LEVELS) return null;
  return { seq: Number(seq), level: Number(priority), message };
}

/** Reads /dev/kmsg, and keeps its place so that a look with nothing new costs one system call. */
export class Kmsg {
  private descriptor: number | null = null;
  private lastSeq = -1;
  /** As `lastSeq`, but with user space's records, which take numbers too and so are no gap. */
  private position = -1;

  read(afterSeq: number): LogRecord[] {
    if (this.descriptor !== null && afterSeq < this.lastSeq) {
      closeSync(this.descriptor);
      this.descriptor = null;
      this.position = -1;
    }
    this.descriptor ??= openSync('/dev/kmsg', constants.O_RDONLY | constants.O_NONBLOCK);
    const buffer = Buffer.allocUnsafe(RECORD_BYTES);
    const records: LogRecord[] = [];
    for (let count = 0; count < RECORDS_PER_READ; count++) {
      let bytes: number;
      try {
        bytes = readSync(this.descriptor, buffer);
      } catch (error) {
        const { code } = error as NodeJS.ErrnoException;
        if (code === 'EAGAIN') break;
        // The ring has overwritten our place, and the next read gives its oldest record.
        if (code === 'EPIPE') continue;
        throw error;
      }
      if (bytes === 0) break;
      const text = buffer.toString('utf8', 0, bytes);
      const seq = Number(text.split(',', 2)[1]);
      const gap = lostBetween(Math.max(this.position, afterSeq), seq);
      this.position = seq;
      for (const record of [...gap, parseRecord(text)]) {
        if (!record) continue;
        this.lastSeq = record.seq;
        if (record.seq > afterSeq) records.push(record);
      }
    }
    return records;
  }
}
