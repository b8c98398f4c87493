import type { Policy } from '../protocol/policy.js';
import type { BlockerGroup, Rollout } from '../protocol/rollout.js';

export function waveText({ wave, waves }: Rollout): string {
  return `${Math.min(wave, waves.length)}/${waves.length}`;
}

/** The verb between a number of nodes and the task that blocks them. */
export function waitsForText({ nodes }: BlockerGroup): string {
  return nodes.total === 1 ? 'waits for' : 'wait for';
}

export function onFailureText({ onFailure, maxFailures }: Policy): string {
  const action = onFailure === 'pause' ? 'Pause' : 'Roll back';
  return `${action} ${maxFailures === 0 ? 'at the first' : `when more than ${maxFailures} fail`}`;
}
