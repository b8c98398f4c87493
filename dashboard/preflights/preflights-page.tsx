import type { VNode } from 'preact';
import { actorText } from '../../phrases/event.js';
import { targetText } from '../../phrases/node.js';
import type { PreflightSummary } from '../../protocol/preflight.js';
import { Badge } from '../parts/badge.js';
import { Check, FormError, onSubmitted } from '../parts/form.js';
import { Card, Empty, PageHead } from '../parts/layout.js';
import { ROLLOUT_LOOKS } from '../parts/look.js';
import { PagedTable } from '../parts/table.js';
import { TargetFields, targetOf } from '../parts/target-fields.js';
import { Time } from '../parts/time.js';
import { useAction } from '../state/action.js';
import { navigate } from '../state/address.js';
import { usePaging, useQuery } from '../state/query.js';
import { useMay, useSession } from '../state/session.js';

export function PreflightBadge({ state }: Pick<PreflightSummary, 'state'>): VNode {
  // Done is not green: it says nothing of the verdicts.
  return (
    <Badge
      look={state === 'running' ? ROLLOUT_LOOKS.running : { word: 'Done', tone: 'idle', shape: 'tick' }}
      pill
    />
  );
}

function StartCard(): VNode {
  const { client } = useSession();
  const action = useAction();
  async function start(form: FormData): Promise<undefined> {
    const foreignPatches = form.has('replaceForeign') ? 'replace' : 'keep';
    const { id } = await client.call('createPreflight', { body: { ...targetOf(form), foreignPatches } });
    navigate(`/preflights/${id}`);
  }
  return (
    <Card title="New preflight">
      <form class="form" onSubmit={onSubmitted((form) => action.run(() => start(form)))}>
        <TargetFields />
        <Check name="replaceForeign">Assume that foreign livepatches may be replaced</Check>
        <FormError error={action.error} />
        <button class="primary" aria-busy={action.busy}>
          Run the preflight
        </button>
      </form>
    </Card>
  );
}

export function PreflightsPage(): VNode {
  const mayStart = useMay('createPreflight');
  const paging = usePaging();
  const query = useQuery('listPreflights', { query: paging.query }, ['nodes', 'rollouts', 'events']);
  return (
    <>
      <PageHead title="Preflights">
        Ask nodes whether a patch would stall or be refused. Nothing is loaded.
      </PageHead>
      <div class={mayStart ? 'columns aside-first' : ''}>
        {mayStart && <StartCard />}
        <Card title="Results">
          <PagedTable
            query={query}
            paging={paging}
            rowKey={({ id }) => id}
            empty={
              <Empty title="No preflights yet">One is most useful before the first node loads a patch.</Empty>
            }
            columns={{
              Patch: ({ id, patch }) => <a href={`/preflights/${id}`}>{patch}</a>,
              Selector: ({ selector, where }) => targetText({ selector, where }),
              State: ({ state }) => <PreflightBadge state={state} />,
              Started: ({ createdAt }) => <Time at={createdAt} />,
              By: ({ createdBy }) => actorText(createdBy),
            }}
          />
        </Card>
      </div>
    </>
  );
}
