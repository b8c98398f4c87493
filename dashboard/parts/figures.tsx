import type { VNode } from 'preact';
import { kindsIn } from '../../phrases/counts.js';
import { kindText } from '../../phrases/node.js';
import type { Tally } from '../../protocol/kernel-kind.js';
import { breakdownText, figure, tallyText } from '../wording.js';
import { Badge } from './badge.js';
import type { Look } from './look.js';

export interface Segment {
  look: Look;
  nodes: Tally;
  href?: string;
}

/** A number of nodes. It always says how many are real and how many simulated. */
export function NodeCount({ nodes }: { nodes: Tally }): VNode {
  const [first, second] = kindsIn(nodes);
  return (
    <span class="count">
      <b>{figure(nodes.total)}</b>{' '}
      {first && <small>{second ? `(${tallyText(nodes)})` : kindText(first)}</small>}
    </span>
  );
}

/** Parts of `total`. What they leave over stays empty. */
export function Bar({ parts, total }: { parts: { look: Look; count: number }[]; total: number }): VNode {
  const shown = parts.filter(({ count }) => count > 0);
  const label = breakdownText(shown.map(({ look, count }) => [count, look.word.toLowerCase()]));
  const rest = total - shown.reduce((sum, { count }) => sum + count, 0);
  return (
    <div class="bar" role="img" aria-label={`${label || '0'} of ${figure(total)}`}>
      {shown.map(({ look, count }) => (
        <span
          key={look.word}
          class={`${look.tone} fill-${look.shape}`}
          style={{ flexGrow: count }}
          title={`${look.word}: ${figure(count)}`}
        />
      ))}
      {rest > 0 && <span class="idle fill-frame" style={{ flexGrow: rest }} />}
    </div>
  );
}

export function Legend({ segments }: { segments: Segment[] }): VNode {
  return (
    <ul class="legend">
      {segments
        .filter(({ nodes }) => nodes.total > 0)
        .map(({ look, nodes, href }) => (
          <li key={look.word}>
            <a href={href}>
              <Badge look={look} /> <NodeCount nodes={nodes} />
            </a>
          </li>
        ))}
    </ul>
  );
}

export function Breakdown({ segments, total }: { segments: Segment[]; total?: number }): VNode {
  const parts = segments.map(({ look, nodes }) => ({ look, count: nodes.total }));
  return (
    <div class="breakdown">
      <Bar parts={parts} total={total ?? parts.reduce((sum, { count }) => sum + count, 0)} />
      <Legend segments={segments} />
    </div>
  );
}
