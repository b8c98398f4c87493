import type { Verdict } from '../protocol/forecast.js';
import type { Preflight } from '../protocol/preflight.js';

const WORST_FIRST: readonly Verdict[] = ['reject', 'stall', 'unknown', 'ready'];

/** The worst verdict first, and within one the largest group. */
export function groupsWorstFirst({ groups }: Preflight): Preflight['groups'] {
  return groups.toSorted(
    (a, b) =>
      WORST_FIRST.indexOf(a.verdict) - WORST_FIRST.indexOf(b.verdict) || b.nodes.total - a.nodes.total,
  );
}
