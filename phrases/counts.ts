// A number of nodes never adds real and simulated ones together.
import { KernelKind, type Tally } from '../protocol/kernel-kind.js';
import { kindText } from './node.js';

export interface CountPhrases {
  plural(count: number, one: string, many?: string): string;
  /** Such as `3 real + 197 simulated`. */
  tallyText(tally: Tally): string;
  /** Such as `3 real + 197 simulated nodes`. */
  nodesText(tally: Tally): string;
  /** Such as `1 of 3 real and 120 of 197 simulated nodes`. */
  shareText(part: Tally, whole: Tally): string;
  /** Such as `5 soaking, 3 applying`. It leaves out zeros, and is empty if all are. */
  breakdownText(parts: [count: number | Tally, word: string][]): string;
  /** Such as `40 of 42 tasks`. */
  switchedText(transition: { switched: number; tasks: number }): string;
}

export function kindsIn(tally: Tally): KernelKind[] {
  return KernelKind.options.filter((kind) => tally[kind] > 0);
}

/** Rounded down, so that 100 means every node. */
export function wholePercent(part: number, whole: number): number {
  return whole === 0 ? 0 : Math.floor((100 * part) / whole);
}

export function percentText(part: number, whole: number): string {
  const percent = wholePercent(part, whole);
  return percent === 0 && part > 0 ? '<1%' : `${percent}%`;
}

/** `figure` writes a number: a page groups its digits, and a terminal, which scripts read, does not. */
export function countPhrases(figure: (count: number) => string): CountPhrases {
  const noun = ({ total }: Tally): string => (total === 1 ? 'node' : 'nodes');
  const plural = (count: number, one: string, many = `${one}s`): string =>
    `${figure(count)} ${count === 1 ? one : many}`;
  const ofKind = (tally: Tally, kind: KernelKind): string => `${figure(tally[kind])} ${kindText(kind)}`;
  function tallyText(tally: Tally): string {
    const parts = kindsIn(tally).map((kind) => ofKind(tally, kind));
    return parts.join(' + ') || '0';
  }
  return {
    plural,
    tallyText,
    nodesText: (tally) => `${tallyText(tally)} ${noun(tally)}`,
    shareText(part, whole) {
      const parts = kindsIn(whole).map((kind) => `${figure(part[kind])} of ${ofKind(whole, kind)}`);
      return `${parts.join(' and ') || 'no'} ${noun(whole)}`;
    },
    breakdownText: (parts) =>
      parts
        .filter(([count]) => (typeof count === 'number' ? count : count.total) > 0)
        .map(([count, word]) => `${typeof count === 'number' ? figure(count) : tallyText(count)} ${word}`)
        .join(', '),
    switchedText: ({ switched, tasks }) => `${figure(switched)} of ${plural(tasks, 'task')}`,
  };
}
