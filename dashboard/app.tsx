import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { createClient } from '../protocol/client.js';
import { Empty } from './parts/layout.js';
import { Skeleton } from './parts/loaded.js';
import { Shell } from './shell.js';
import { SignIn } from './sign-in.js';
import { LiveFeed } from './state/live-feed.js';
import { useObservable } from './state/observable.js';
import { SERVER_URL } from './state/prefix.js';
import { type Session, SessionContext, signOut, signOutIfRefused, token } from './state/session.js';
import { errorText } from './wording.js';

const RETRY_MS = 3000;

function SignedIn({ secret }: { secret: string }): VNode {
  const [session, setSession] = useState<Session | null>(null);
  const [error, setError] = useState<unknown>(null);

  useEffect(() => {
    const client = createClient(SERVER_URL, secret);
    const mounted = new AbortController();
    let retry: number | undefined;
    async function identify(): Promise<void> {
      try {
        const me = await client.call('whoami', { signal: mounted.signal });
        setSession({ client, me, feed: new LiveFeed(client) });
      } catch (cause) {
        if (mounted.signal.aborted || signOutIfRefused(cause)) return;
        setError(cause);
        retry = setTimeout(() => void identify(), RETRY_MS);
      }
    }
    void identify();
    return () => {
      mounted.abort();
      clearTimeout(retry);
    };
  }, [secret]);
  useEffect(() => session?.feed.start(), [session]);

  if (session) {
    return (
      <SessionContext value={session}>
        <Shell />
      </SessionContext>
    );
  }
  return (
    <main class="signed-out">
      {error ? (
        <Empty title="Not connected">
          <p role="alert">{errorText(error)} Trying again.</p>
          <button onClick={() => signOut()}>Sign out</button>
        </Empty>
      ) : (
        <Skeleton />
      )}
    </main>
  );
}

export function App(): VNode {
  const secret = useObservable(token);
  return secret === null ? <SignIn /> : <SignedIn key={secret} secret={secret} />;
}
