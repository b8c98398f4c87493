import type { KernelKind, Tally } from '../../protocol/kernel-kind.js';
import type { NodeRef } from '../../protocol/rollout.js';
import type { Labels } from '../../protocol/text.js';
import { type Cell, type Tone, toned } from './layout.js';

const MAX_EXAMPLES = 3;

const WORDS_BY_TONE: Partial<Record<Tone, string[]>> = {
  good: ['succeeded', 'patched', 'protected', 'ready', 'delivered', 'active', 'enabled', 'done'],
  busy: ['running', 'applying', 'soaking', 'transition', 'rolling_back'],
  warn: ['paused', 'deferred', 'skipped', 'stalled', 'stall', 'unknown', 'needs_reboot', 'rolled_back'],
  bad: ['failed', 'aborted', 'conflict', 'exposed', 'reject', 'withdrawn'],
  dim: ['pending', 'offline', 'revoked', 'expired', 'dormant'],
};

export function toneOf(state: string): Tone | undefined {
  return (Object.keys(WORDS_BY_TONE) as Tone[]).find((tone) => WORDS_BY_TONE[tone]?.includes(state));
}

/** A state in the API's own word, which is also what the filters take. */
export function stateCell(state: string): Cell {
  return toned(toneOf(state), state);
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function kindText(kernel: KernelKind): string {
  return kernel === 'linux' ? 'real' : 'simulated';
}

/** A number of nodes. It never adds real and simulated ones together. */
export function tallyText({ linux: real, 'in-process': simulated }: Tally): string {
  const parts = [real > 0 && `${real} real`, simulated > 0 && `${simulated} simulated`];
  return parts.filter(Boolean).join(' + ') || '0';
}

export function nodesText(tally: Tally): string {
  return `${tallyText(tally)} ${tally.total === 1 ? 'node' : 'nodes'}`;
}

export function examplesText({ nodes, examples }: { nodes: Tally; examples: NodeRef[] }): string {
  const names = examples.slice(0, MAX_EXAMPLES).map(({ name }) => name);
  return [...names, ...(nodes.total > names.length ? ['…'] : [])].join(', ');
}

export function labelsText(labels: Labels): string {
  return Object.entries(labels)
    .map(([key, value]) => `${key}=${value}`)
    .join(',');
}

export function selectorText(selector: Labels): string {
  return labelsText(selector) || 'every node';
}

/** A table's empty cell is a dash, so that `awk` counts its columns right. */
export function orDash(text: string | null | undefined): string {
  return text || '-';
}

/** In UTC, as the server's log is. */
export function timeText(timestamp: string | number): string {
  return `${new Date(timestamp).toISOString().slice(0, 19)}Z`;
}

export function spanText(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  const [minutes, hours] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)];
  if (seconds < 60) return `${seconds}s`;
  if (minutes < 60) return `${minutes}m${seconds % 60}s`;
  return hours < 48 ? `${hours}h${minutes % 60}m` : `${Math.floor(hours / 24)}d`;
}

export function agoText(timestamp: string): string {
  return `${spanText(Date.now() - Date.parse(timestamp))} ago`;
}
