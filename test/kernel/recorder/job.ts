import type { TranscriptLine } from '../../../agent/replay/transcript.js';

/** The only functions of vmlinux that the recorder can call, and the file whose reading calls each. */
export const PROC_FILES = new Map([
  ['cmdline_proc_show', '/proc/cmdline'],
  ['version_proc_show', '/proc/version'],
]);

/** lab.c has room for this many functions, and as many tasks and probes. */
export const SLOTS = 64;

/** All that the guest needs to play one transcript. */
export interface Job {
  lines: TranscriptLine[];
  /** Holds NAME.ko for lab, and for each of `modules` and `patches`. */
  folder: string;
  modules: string[];
  patches: string[];
  /** As `OBJECT:NAME,POSITION`, in the order in which /proc/lab numbers them. */
  functions: string[];
}
