import type { ComponentChildren, VNode } from 'preact';
import { Refusal } from '../../protocol/problem.js';
import type { Query } from '../state/query.js';
import { useSession } from '../state/session.js';
import { errorText } from '../wording.js';
import { Empty } from './layout.js';

export function Skeleton(): VNode {
  return (
    <div class="skeleton" role="status" aria-label="Loading">
      <span />
      <span />
      <span />
    </div>
  );
}

function LoadFailure({ error }: { error: unknown }): VNode {
  const { feed } = useSession();
  const missing = error instanceof Refusal && error.status === 404;
  return (
    <div role="alert">
      <Empty title={missing ? 'Not found' : 'This could not be loaded'}>
        <p>{errorText(error)}</p>
        {missing ? (
          <a href="/">Back to the fleet</a>
        ) : (
          <button onClick={() => feed.refreshAll()}>Try again</button>
        )}
      </Empty>
    </div>
  );
}

interface LoadedProps<Answer> {
  query: Query<Answer>;
  children(data: Answer): ComponentChildren;
}

export function Loaded<Answer>({ query, children }: LoadedProps<Answer>): VNode {
  if (query.error) return <LoadFailure error={query.error} />;
  if (query.data === undefined) return <Skeleton />;
  return (
    <div class="loaded" aria-busy={query.outdated ?? false}>
      {children(query.data)}
    </div>
  );
}
