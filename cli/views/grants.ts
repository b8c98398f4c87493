import {
  foldedText,
  foldPassedOver,
  inForceText,
  isReplaced,
  NO_GRANTS,
  NO_ROLLOUT,
} from '../../phrases/grants.js';
import type { Why } from '../../protocol/cause.js';
import type { NodeDetail } from '../../protocol/node.js';
import { type Cell, columns, type Line, paragraphs, titled, toned } from './layout.js';

/** A reason has lines of its own, below its row: a kernel's are too long for a column. */
function grantLines(rows: { patch: string; rollout: string | null; state: Cell; why: Why | null }[]): Line[] {
  const heads = columns(
    rows.map(({ patch, state, rollout }) => [
      patch,
      state,
      toned('dim', rollout ? `rollout ${rollout}` : NO_ROLLOUT),
    ]),
  );
  return heads.flatMap((head, index) => [
    head,
    ...(rows[index]?.why?.reason.split('\n') ?? []).map((line) => [`  ${line}`]),
  ]);
}

/** Why the node should run what it should. `all` lists every replaced patch too. */
export function grantsView(node: NodeDetail, all: boolean): Line[] {
  const { shown, folded } = foldPassedOver(node);
  const shouldRun = node.shouldRun.map((grant) => {
    const { inForce, why } = grant;
    const words = `${inForceText(inForce, node)}${why ? ` (${why.cause})` : ''}`;
    return { ...grant, state: toned(inForce && !why ? 'good' : 'warn', words) };
  });
  const passedOver = [...shown, ...(all ? folded : [])].map((row) => ({
    ...row,
    state: toned(isReplaced(row) ? 'dim' : 'warn', row.cause),
    why: row,
  }));
  const rest = all || folded.length === 0 ? [] : [[toned('dim', `${foldedText(folded.length)}; see --all.`)]];
  return paragraphs(
    titled('Should run', shouldRun.length > 0 ? grantLines(shouldRun) : [[NO_GRANTS]]),
    titled('Passed over', [...grantLines(passedOver), ...rest]),
  );
}
