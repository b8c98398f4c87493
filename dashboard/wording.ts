import { KernelKind, type Tally } from '../protocol/kernel-kind.js';
import { Refusal } from '../protocol/problem.js';
import type { Labels } from '../protocol/text.js';

export const KIND_WORDS: Readonly<Record<KernelKind, string>> = { linux: 'real', 'in-process': 'simulated' };

const NUMBER = new Intl.NumberFormat('en');
const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['min', 60],
] as const;

export function figure(count: number): string {
  return NUMBER.format(count);
}

export function plural(count: number, one: string, many = `${one}s`): string {
  return `${figure(count)} ${count === 1 ? one : many}`;
}

export function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/** Rounded down, so that 100% means every node. */
export function percent(part: number, whole: number): string {
  const share = whole === 0 ? 0 : Math.floor((100 * part) / whole);
  return share === 0 && part > 0 ? '<1%' : `${share}%`;
}

export function kindsIn(tally: Tally): KernelKind[] {
  return KernelKind.options.filter((kind) => tally[kind] > 0);
}

/** Such as `3 real + 197 simulated`. */
export function kindsText(tally: Tally): string {
  const parts = kindsIn(tally).map((kind) => `${figure(tally[kind])} ${KIND_WORDS[kind]}`);
  return parts.join(' + ') || '0';
}

export function nodesText(tally: Tally): string {
  return `${kindsText(tally)} ${tally.total === 1 ? 'node' : 'nodes'}`;
}

/** Such as `1 of 3 real and 120 of 197 simulated nodes`. */
export function shareText(part: Tally, whole: Tally): string {
  const shares = kindsIn(whole).map(
    (kind) => `${figure(part[kind])} of ${figure(whole[kind])} ${KIND_WORDS[kind]}`,
  );
  return `${shares.join(' and ') || 'no'} ${whole.total === 1 ? 'node' : 'nodes'}`;
}

export function selectorText(selector: Labels): string {
  const pairs = Object.entries(selector).map(([key, value]) => `${key}=${value}`);
  return pairs.join(', ') || 'all nodes';
}

export function spanText(spanMs: number): string {
  const seconds = Math.max(0, Math.round(spanMs / 1000));
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ['s', 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

/** `token:alice` is shown as `alice`. */
export function actorText(actor: string): string {
  return actor.replace(/^token:/, '');
}

export function errorText(error: unknown): string {
  if (error instanceof Refusal) return error.message;
  // fetch has no better way to say so.
  if (error instanceof TypeError || error instanceof DOMException) return 'The control plane did not answer.';
  return error instanceof Error ? error.message : String(error);
}
