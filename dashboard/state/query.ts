import { useLayoutEffect, useState } from 'preact/hooks';
import type { CallInput } from '../../protocol/client.js';
import { Refusal } from '../../protocol/problem.js';
import type { AnswerOf, RouteName } from '../../protocol/routes.js';
import type { Topic } from './live-feed.js';
import { signOutIfRefused, useSession } from './session.js';

/** Time alone changes some answers, such as whether a node is online. */
const POLL_MS = 20_000;
const RETRY_MS = 3000;
const TIMEOUT_MS = 30_000;
const PAGE_ITEMS = 25;

export interface Query<Answer> {
  data?: Answer;
  error?: unknown;
  /** `data` still answers the input before this one, which keeps a list from flashing as one types. */
  outdated?: boolean;
}

/** Calls a route now, and again whenever one of `topics` changes. At most one call is under way. */
export function useQuery<N extends RouteName>(
  name: N,
  input: CallInput<N>,
  topics: readonly Topic[],
): Query<AnswerOf<N>> {
  const { client, feed } = useSession();
  const key = JSON.stringify([name, input]);
  const [result, setResult] = useState<Query<AnswerOf<N>> & { key: string }>({ key });

  useLayoutEffect(() => {
    const mounted = new AbortController();
    let timer: number | undefined;
    let busy = false;
    let wanted = false;
    let answered = false;

    async function load(): Promise<void> {
      wanted = busy;
      if (busy) return;
      busy = true;
      clearTimeout(timer);
      let waitMs = POLL_MS;
      try {
        const signal = AbortSignal.any([mounted.signal, AbortSignal.timeout(TIMEOUT_MS)]);
        setResult({ key, data: await client.call(name, { ...input, signal }) });
        answered = true;
        feed.setFailing(mounted, false);
      } catch (error) {
        if (mounted.signal.aborted || signOutIfRefused(error)) return;
        const passing = !(error instanceof Refusal) || error.status >= 500 || error.status === 429;
        // Old data under a warning helps more than a blank page.
        answered &&= passing;
        feed.setFailing(mounted, answered);
        if (!answered) setResult({ key, error });
        if (passing) waitMs = RETRY_MS;
      }
      busy = false;
      if (mounted.signal.aborted) return;
      timer = setTimeout(() => void (document.hidden || load()), wanted ? 0 : waitMs);
    }

    void load();
    const unwatch = feed.changes.watch((changed) => {
      if (changed.some((topic) => topics.includes(topic))) void load();
    });
    return () => {
      unwatch();
      clearTimeout(timer);
      mounted.abort();
      feed.setFailing(mounted, false);
    };
  }, [key, feed]);

  return result.key === key ? result : { data: result.data, outdated: true };
}

export interface Paging {
  query: { limit: number; cursor: string | undefined };
  page: number;
  forward(cursor: string): void;
  back(): void;
}

/** A place in a paged list. It returns to the first page when `filter` changes. */
export function usePaging(filter: unknown = null, limit = PAGE_ITEMS): Paging {
  const key = JSON.stringify(filter);
  const [trail, setTrail] = useState({ key, cursors: [] as string[] });
  if (trail.key !== key) setTrail({ key, cursors: [] });
  const cursors = trail.key === key ? trail.cursors : [];
  return {
    query: { limit, cursor: cursors.at(-1) },
    page: cursors.length + 1,
    forward: (cursor) => setTrail({ key, cursors: [...cursors, cursor] }),
    back: () => setTrail({ key, cursors: cursors.slice(0, -1) }),
  };
}
