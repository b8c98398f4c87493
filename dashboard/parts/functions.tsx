import type { VNode } from 'preact';
import { functionText } from '../../phrases/patch.js';
import type { PatchFunc } from '../../protocol/livepatch.js';
import { plural } from '../wording.js';

const UNFOLDED_FUNCTIONS = 24;

/** The functions of one object, each with its symbol position unless that is the first. */
export function Functions({ funcs }: { funcs: PatchFunc[] }): VNode {
  if (funcs.length === 0) return <span class="muted">no functions</span>;
  const list = (
    <span class="list">
      {funcs.map((func) => (
        <code>{functionText(func)}</code>
      ))}
    </span>
  );
  if (funcs.length <= UNFOLDED_FUNCTIONS) return list;
  return (
    <details>
      <summary>{plural(funcs.length, 'function')}</summary>
      {list}
    </details>
  );
}
