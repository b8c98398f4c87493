import * as z from 'zod';
import { Count } from './text.js';

export const KernelKind = z.enum(['linux', 'in-process']);
export type KernelKind = z.infer<typeof KernelKind>;

/** A number of nodes, with real and simulated ones told apart. */
export const Tally = z.object({ total: Count, linux: Count, 'in-process': Count });
export type Tally = z.infer<typeof Tally>;

export function emptyTally(): Tally {
  return { total: 0, linux: 0, 'in-process': 0 };
}

export function addToTally(tally: Tally, kernel: KernelKind, nodes: number): void {
  tally.total += nodes;
  tally[kernel] += nodes;
}
