import type { Cause } from '../protocol/cause.js';
import type { NodeDetail } from '../protocol/node.js';

type PassedOver = NodeDetail['passedOver'][number];

export const NO_ROLLOUT = 'found on the node';
export const NO_GRANTS = 'No rollout gives this node a patch.';

/** Every patch but the last few ends this way, so a node gains such a row with each cumulative patch. */
const REPLACED: readonly Cause[] = ['replaced', 'superseded'];
const REPLACED_SHOWN = 3;

export function isReplaced({ cause }: PassedOver): boolean {
  return REPLACED.includes(cause);
}

export function inForceText(inForce: boolean, { online }: NodeDetail): string {
  return `${inForce ? 'in force' : 'not in force'}${online ? '' : ' when last heard'}`;
}

/** Newest first, with replaced patches last. All but the newest of those are `folded`. */
export function foldPassedOver({ passedOver }: NodeDetail): { shown: PassedOver[]; folded: PassedOver[] } {
  const rows = passedOver.toReversed();
  const replaced = rows.filter(isReplaced);
  return {
    shown: [...rows.filter((row) => !isReplaced(row)), ...replaced.slice(0, REPLACED_SHOWN)],
    folded: replaced.slice(REPLACED_SHOWN),
  };
}

export function foldedText(count: number): string {
  return count === 1 ? '1 older patch was replaced' : `${count} older patches were replaced`;
}
