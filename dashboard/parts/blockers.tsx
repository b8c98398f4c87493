import type { VNode } from 'preact';
import { longTaskText } from '../../phrases/blocker.js';
import type { Blocker } from '../../protocol/blocker.js';
import { figure } from '../wording.js';

const OPEN_STACKS = 3;

function Stack({ stack, frame }: Blocker): VNode {
  if (stack.length === 0) return <p class="muted">The kernel shows no stack for this task.</p>;
  return (
    <ol class="stack" aria-label="Stack, innermost first">
      {stack.map((line, index) => (
        <li>
          {index === frame ? (
            <mark>
              <code>{line}</code> <span>◀ patched function</span>
            </mark>
          ) : (
            <code>{line}</code>
          )}
        </li>
      ))}
    </ol>
  );
}

/** `count` is the true number, of which `blockers` may be only the first. */
export function BlockerStacks({ blockers, count }: { blockers: Blocker[]; count: number }): VNode {
  return (
    <div class="blockers">
      {blockers.map((blocker, index) => (
        <details key={blocker.pid} open={index < OPEN_STACKS}>
          <summary>
            <code class="strong">{blocker.comm}</code>
            {blocker.function !== null && (
              <>
                {' in '}
                <code class="strong">{blocker.function}</code>
              </>
            )}{' '}
            <small>{longTaskText(blocker)}</small>
          </summary>
          <Stack {...blocker} />
        </details>
      ))}
      {count > blockers.length && (
        <p class="muted">
          These are {figure(blockers.length)} of {figure(count)} blocking tasks.
        </p>
      )}
    </div>
  );
}
