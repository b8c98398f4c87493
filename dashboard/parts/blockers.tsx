import type { VNode } from 'preact';
import type { Blocker } from '../../protocol/blocker.js';
import { figure } from '../wording.js';

const OPEN_STACKS = 3;
const TASK_STATES: Readonly<Record<string, string>> = {
  R: 'running',
  S: 'asleep',
  D: 'in uninterruptible sleep',
  I: 'idle',
  T: 'stopped',
};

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
            <small>
              {blocker.kthread ? 'kernel thread' : 'user task'} {blocker.pid} ·{' '}
              {TASK_STATES[blocker.state] ?? `state ${blocker.state}`} · patch_state {blocker.patchState}
            </small>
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
