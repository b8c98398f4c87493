import type { VNode } from 'preact';
import { targetText } from '../../phrases/node.js';
import { waveText } from '../../phrases/rollout.js';
import type { Rollout } from '../../protocol/rollout.js';
import { ACTIVE_STATES } from '../../protocol/states.js';
import { Breakdown } from '../parts/figures.js';
import { Loaded } from '../parts/loaded.js';
import { useQuery } from '../state/query.js';
import { CausesAndBlockers } from './causes-and-blockers.js';
import { RolloutCard } from './rollout-card.js';
import { memberSegments, RolloutStatus } from './status.js';
import { OwedRollbacks } from './still-running.js';

const NEWEST = 10;
/** Of each state, beside the newest. Each one shown costs two more requests on every change. */
const MOST_SHOWN = 4;
const MOST_CAUSES = 3;

function ActiveRollout({ rollout }: { rollout: Rollout }): VNode {
  return (
    <RolloutCard rollout={rollout} note={`wave ${waveText(rollout)} · ${targetText(rollout)}`}>
      <Breakdown segments={memberSegments(rollout)} />
      <RolloutStatus rollout={rollout} />
      <CausesAndBlockers id={rollout.id} mostRows={MOST_CAUSES} />
    </RolloutCard>
  );
}

export function ActiveRollouts(): VNode | null {
  const newest = useQuery('listRollouts', { query: { limit: NEWEST } }, ['rollouts']);
  const byState = ACTIVE_STATES.map((state) =>
    useQuery('listRollouts', { query: { state, limit: MOST_SHOWN } }, ['rollouts']),
  );
  // The lists arrive apart, so a rollout that changes state can be in none of these three for a moment.
  // `newest` has the last word, and keeps its card from blinking.
  const lists = [...byState, newest];
  const failed = lists.find(({ error }) => error);
  if (failed) return <Loaded query={failed}>{() => null}</Loaded>;
  const byId = new Map(
    lists.flatMap(({ data }) => data?.items ?? []).map((rollout) => [rollout.id, rollout]),
  );
  // Never ordered by state: a card that moved would put another rollout's Pause under the pointer.
  const rollouts = [...byId.values()]
    .filter(({ state }) => ACTIVE_STATES.includes(state))
    .sort((a, b) => a.createdAt.localeCompare(b.createdAt));
  return (
    <>
      {rollouts.map((rollout) => (
        <ActiveRollout key={rollout.id} rollout={rollout} />
      ))}
      <OwedRollbacks />
      {byState.some(({ data }) => data?.next) && (
        <a href="/rollouts">More rollouts may be active. See them all.</a>
      )}
    </>
  );
}
