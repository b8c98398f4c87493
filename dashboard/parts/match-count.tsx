import type { VNode } from 'preact';
import type { NodeFilter } from '../../protocol/node.js';
import { Where } from '../../protocol/where.js';
import { useQuery } from '../state/query.js';
import { errorText, nodesText } from '../wording.js';

export const WHERE_EXAMPLE = 'env=prod,role!=db,zone in (a,b),@name=web-*';

/** What is wrong with a `where`, if one is given. */
export function whereProblem(where: string | undefined): string | undefined {
  const [issue] = Where.optional().safeParse(where).error?.issues ?? [];
  return issue && `Where: ${issue.message}`;
}

/** How many nodes match now. It never shows the count of an earlier filter. */
export function MatchCount({ filter }: { filter: NodeFilter }): VNode {
  const { data, error, outdated } = useQuery('countNodes', { query: filter }, ['nodes']);
  if (error) return <>{errorText(error)}</>;
  if (!data || outdated) return <>Counting…</>;
  return <>Matches {data.total === 0 ? 'no node' : nodesText(data)}.</>;
}
