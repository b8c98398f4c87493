import type { VNode } from 'preact';
import { kindText } from '../../phrases/node.js';
import type { Node } from '../../protocol/node.js';
import { BlockerStacks } from '../parts/blockers.js';
import { DialogButton, ReasonField } from '../parts/dialog.js';
import { Bar } from '../parts/figures.js';
import { Field, textOf } from '../parts/form.js';
import { Callout, Card } from '../parts/layout.js';
import { NODE_LOOKS } from '../parts/look.js';
import { useSession } from '../state/session.js';
import { figure, plural, switchedText } from '../wording.js';

interface TransitionProps {
  node: Node;
  transition: NonNullable<Node['transition']>;
}

function ForceButton({ node, transition }: TransitionProps): VNode {
  const { client } = useSession();
  async function force(form: FormData): Promise<string> {
    const body = { reason: textOf(form, 'reason') ?? '', clearedBy: textOf(form, 'clearedBy') ?? '' };
    await client.call('forceNode', { params: { id: node.id }, body });
    return `Asked ${node.name} to force its transition.`;
  }
  return (
    <DialogButton
      route="forceNode"
      label="Force…"
      title={`Force the transition on the ${kindText(node.kernel)} node ${node.name}`}
      confirm="Force the transition"
      danger
      mustType={typeable(node.name) ? node.name : node.id}
      submit={force}
    >
      <Callout tone="bad" title="This can crash the kernel or corrupt data, and cannot be undone.">
        <ul>
          <li>
            {plural(transition.tasks - transition.switched, 'task')} will be switched without the safety
            check, and may run a mix of old and new code.
          </li>
          <li>The patch modules involved may stay loaded until the node reboots.</li>
          <li>The node is marked as needing a reboot, and gets no more patches until it has had one.</li>
        </ul>
      </Callout>
      <p>Have the patch's author read the blockers' stacks first. Reversing is the safe way out.</p>
      <ReasonField required />
      <Field label="Cleared by" hint="Who judged these stacks safe to force.">
        <input name="clearedBy" required autocomplete="off" />
      </Field>
    </DialogButton>
  );
}

function typeable(name: string): boolean {
  return /^[!-~]+$/.test(name);
}

function TransitionControls({ node, transition }: TransitionProps): VNode {
  const { client } = useSession();
  async function ask(route: 'signalNode' | 'reverseNode', what: string, form: FormData): Promise<string> {
    await client.call(route, { params: { id: node.id }, body: { reason: textOf(form, 'reason') } });
    return `Asked ${node.name} to ${what}.`;
  }
  return (
    <>
      {node.blockers.some(({ kthread }) => !kthread) && (
        <DialogButton
          route="signalNode"
          label="Signal tasks"
          title="Signal the blocking user tasks"
          confirm="Send the signals"
          submit={(form) => ask('signalNode', 'signal its blocking tasks', form)}
        >
          <p>
            Each gets SIGSTOP and then SIGCONT, which lets a task in interruptible sleep switch. Some programs
            notice the interruption. Kernel threads are left alone.
          </p>
          <ReasonField />
        </DialogButton>
      )}
      <DialogButton
        route="reverseNode"
        label="Reverse"
        title={`Reverse the transition of ${transition.module}`}
        confirm="Reverse"
        submit={(form) => ask('reverseNode', 'reverse its transition', form)}
      >
        <p>Tasks that have switched go back, under the same safety checks. A reversal can stall too.</p>
        <ReasonField />
      </DialogButton>
      <ForceButton node={node} transition={transition} />
    </>
  );
}

export function TransitionCard({ node, transition }: TransitionProps): VNode {
  const { module, direction, stalled, tasks, switched, blockerCount } = transition;
  const waiting = stalled ? NODE_LOOKS.stalled : NODE_LOOKS.transition;
  return (
    <Card
      title={`${direction === 'patching' ? 'Applying' : 'Removing'} ${module}${stalled ? ': stalled' : ''}`}
      // The key closes a dialog that was opened for another transition.
      tools={
        <TransitionControls
          key={`${node.bootId} ${module} ${direction}`}
          node={node}
          transition={transition}
        />
      }
    >
      <div class="breakdown">
        <p>
          <b>{switchedText(transition)}</b> have switched.{' '}
          {blockerCount > 0 && `The transition waits for ${figure(blockerCount)}.`}
        </p>
        <Bar
          total={tasks}
          parts={[
            { look: { ...NODE_LOOKS.patched, word: 'Switched' }, count: switched },
            { look: { ...waiting, word: 'Not switched' }, count: tasks - switched },
          ]}
        />
      </div>
      <BlockerStacks blockers={node.blockers} count={blockerCount} />
    </Card>
  );
}
