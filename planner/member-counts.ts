import { KernelKind } from '../protocol/kernel-kind.js';
import { type Counts, MemberState } from '../protocol/rollout.js';

/** Members by wave, kernel and state, so that neither planning nor showing a rollout counts rows. */
export type MemberCounts = Partial<Record<KernelKind, Partial<Record<MemberState, number>>>>[];

export function addToCounts(
  memberCounts: MemberCounts,
  wave: number,
  kernel: KernelKind,
  state: MemberState,
  change: number,
): void {
  const states = ((memberCounts[wave - 1] ??= {})[kernel] ??= {});
  states[state] = (states[state] ?? 0) + change;
}

/** Adds up a memberCounts, or a slice of its waves. */
export function countsOf(waves: MemberCounts, kernels: readonly KernelKind[] = KernelKind.options): Counts {
  const counts = { total: 0 } as Counts;
  for (const state of MemberState.options) {
    counts[state] = 0;
    for (const wave of waves) for (const kernel of kernels) counts[state] += wave[kernel]?.[state] ?? 0;
    counts.total += counts[state];
  }
  return counts;
}

export function holdsSlot(state: MemberState): boolean {
  return state === 'applying' || state === 'rolling_back';
}

export function isWatched(state: MemberState): boolean {
  return holdsSlot(state) || state === 'soaking';
}

export function inFlight(counts: Counts): number {
  return counts.applying + counts.rolling_back;
}

export function nodes(count: number): string {
  return count === 1 ? '1 node' : `${count} nodes`;
}
