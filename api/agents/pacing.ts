import type { ApiSettings } from '../server/settings.js';

/** Half of the sync rate is for watched nodes. */
const WATCHED_SHARE = 0.5;
const JITTER = 0.2;

export interface Pace {
  idleMs: number;
  watchedMs: number;
}

/** In whole seconds once stretched, so that it does not change with every node. */
function stretched(baseMs: number, nodes: number, ratePerSecond: number): number {
  return Math.max(baseMs, Math.round(nodes / ratePerSecond) * 1000);
}

export function paceFor(settings: ApiSettings, { nodes, watched }: { nodes: number; watched: number }): Pace {
  const idleMs = stretched(settings.syncIntervalMs, nodes, settings.maxSyncRate);
  const watchedMs = stretched(settings.watchIntervalMs, watched, settings.maxSyncRate * WATCHED_SHARE);
  return { idleMs, watchedMs: Math.min(idleMs, watchedMs) };
}

/** Never longer than the interval, so that nodes which started together drift apart and none is late. */
export function jittered(intervalMs: number): number {
  return Math.round(intervalMs * (1 - JITTER * Math.random()));
}

/** How long after a sync a node still counts as online. */
export function onlineMsFor(settings: ApiSettings, intervalMs: number): number {
  return Math.round(2 * intervalMs + settings.silenceGraceMs);
}
