import type { VNode } from 'preact';
import { foldedText, foldPassedOver, inForceText, NO_GRANTS, NO_ROLLOUT } from '../../phrases/grants.js';
import type { Why } from '../../protocol/cause.js';
import type { NodeDetail } from '../../protocol/node.js';
import { Badge } from '../parts/badge.js';
import { Card, Empty } from '../parts/layout.js';
import { PatchLink } from '../parts/links.js';
import { NODE_LOOKS } from '../parts/look.js';
import { Table } from '../parts/table.js';
import { capitalised } from '../wording.js';

const SHORT_ID = 8;

function GrantedBy({ rollout }: { rollout: string | null }): VNode {
  if (rollout === null) return <span class="muted">{capitalised(NO_ROLLOUT)}</span>;
  return (
    <a href={`/rollouts/${rollout}`}>
      <code>{rollout.slice(0, SHORT_ID)}</code>
    </a>
  );
}

function Reason({ cause, reason }: Why): VNode {
  return (
    <p>
      <code class="strong">{cause}</code>: <bdi>{reason}</bdi>
    </p>
  );
}

function PassedOverTable({ rows }: { rows: NodeDetail['passedOver'] }): VNode {
  return (
    <Table
      rows={rows}
      rowKey={({ patch, rollout }) => rollout ?? patch}
      empty={<Empty title="No patch is passed over" />}
      columns={{
        Patch: ({ patch }) => <PatchLink name={patch} />,
        Rollout: ({ rollout }) => <GrantedBy rollout={rollout} />,
        Why: (row) => <Reason {...row} />,
      }}
    />
  );
}

/** Why the node should run what it should, and no more. */
export function Grants({ node }: { node: NodeDetail }): VNode {
  const { shown, folded } = foldPassedOver(node);
  return (
    <div class="columns">
      <Card title="Should run" tools={node.shouldRun.length > 1 && <small>Newest on top</small>}>
        <Table
          rows={node.shouldRun.toReversed()}
          rowKey={({ patch }) => patch}
          empty={<Empty title={NO_GRANTS} />}
          columns={{
            Patch: ({ patch }) => <PatchLink name={patch} />,
            Rollout: ({ rollout }) => <GrantedBy rollout={rollout} />,
            State: ({ inForce, why }) => (
              <>
                <Badge
                  look={{
                    ...NODE_LOOKS[inForce ? 'patched' : 'stalled'],
                    word: capitalised(inForceText(inForce, node)),
                  }}
                />
                {why && <Reason {...why} />}
              </>
            ),
          }}
        />
      </Card>
      <Card title="Passed over">
        <PassedOverTable rows={shown} />
        {folded.length > 0 && (
          <details>
            <summary>{foldedText(folded.length)}</summary>
            <PassedOverTable rows={folded} />
          </details>
        )}
      </Card>
    </div>
  );
}
