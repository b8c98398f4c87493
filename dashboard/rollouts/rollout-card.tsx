import type { ComponentChildren, VNode } from 'preact';
import type { Rollout } from '../../protocol/rollout.js';
import { RolloutControls } from './controls.js';
import { RolloutBadge } from './status.js';

/** A rollout on the fleet page, with its actions. `note` follows its state. */
export function RolloutCard(props: { rollout: Rollout; note: string; children: ComponentChildren }): VNode {
  const { rollout } = props;
  return (
    <section class="card" aria-label={`Rollout of ${rollout.patch}`}>
      <header>
        <div class="row">
          <h2>
            <a href={`/rollouts/${rollout.id}`}>Rollout of {rollout.patch}</a>
          </h2>
          <RolloutBadge rollout={rollout} />
          <span class="muted">{props.note}</span>
        </div>
        <RolloutControls rollout={rollout} />
      </header>
      {props.children}
    </section>
  );
}
