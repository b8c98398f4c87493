import type { VNode } from 'preact';
import { targetText } from '../../phrases/node.js';
import { owesRollback, stillRunningOf } from '../../phrases/rollback.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Rollout } from '../../protocol/rollout.js';
import { Card, Empty } from '../parts/layout.js';
import { NodeLink } from '../parts/links.js';
import { Loaded } from '../parts/loaded.js';
import { PagedTable } from '../parts/table.js';
import { usePaging, useQuery } from '../state/query.js';
import { RolloutCard } from './rollout-card.js';
import { RolloutStatus } from './status.js';

const LISTED_NODES = 10;
const NAMED_NODES = 5;

export function StillRunningCard({ rollout }: { rollout: Rollout }): VNode {
  const paging = usePaging(rollout.id, LISTED_NODES);
  const input = { params: { id: rollout.id }, query: paging.query };
  const query = useQuery('listStillRunning', input, ['rollouts', 'nodes']);
  return (
    <Card title="May still run it">
      <PagedTable
        query={query}
        paging={paging}
        rowKey={({ node }) => node}
        empty={<Empty title="No more nodes" />}
        columns={{
          Node: (row) => <NodeLink {...row} id={row.node} />,
          Online: ({ online }) => (online ? 'Yes' : 'No'),
          Cause: ({ cause }) => <code>{cause}</code>,
          Reason: ({ reason }) => reason,
        }}
      />
    </Card>
  );
}

/** Nothing where the patch is back by right, because it was rolled out again. */
function OwedRollback({ rollout }: { rollout: Rollout }): VNode | null {
  const { data, error } = useQuery('listStillRunning', { params: { id: rollout.id }, query: {} }, [
    'rollouts',
  ]);
  const owing = data?.items.filter(owesRollback) ?? [];
  // Only a member that did not go back can owe it, and one may be on a page that was not read.
  const { deferred, failed, patched } = rollout.counts;
  const unread = Boolean(error ?? data?.next) && deferred + failed + patched > 0;
  if (owing.length === 0 && !unread) return null;
  return (
    <RolloutCard rollout={rollout} note={targetText(rollout)}>
      <RolloutStatus rollout={rollout} />
      <p class="list">
        {owing.slice(0, NAMED_NODES).map((row) => (
          <NodeLink {...row} id={row.node} />
        ))}
        <a href={`/rollouts/${rollout.id}`}>See each node, and why</a>
      </p>
    </RolloutCard>
  );
}

/** A rollback that has ended stays on the fleet page for as long as a node owes it. */
export function OwedRollbacks(): VNode | null {
  const input = { query: { state: 'rolled_back' as const, limit: LIMITS.pageItems } };
  const query = useQuery('listRollouts', input, ['rollouts']);
  if (query.error) return <Loaded query={query}>{() => null}</Loaded>;
  const unfinished = query.data?.items.filter(stillRunningOf).toReversed() ?? [];
  return (
    <>
      {unfinished.map((rollout) => (
        <OwedRollback key={rollout.id} rollout={rollout} />
      ))}
    </>
  );
}
