import type { VNode } from 'preact';
import { useEffect, useErrorBoundary, useRef } from 'preact/hooks';
import logo from './logo.svg';
import { Badge } from './parts/badge.js';
import { Callout, Empty } from './parts/layout.js';
import { Time } from './parts/time.js';
import { pageAt, SECTIONS } from './sections.js';
import { notice } from './state/action.js';
import { address } from './state/address.js';
import { useObservable } from './state/observable.js';
import { signOut, useSession } from './state/session.js';
import { switchTheme, theme } from './state/theme.js';

const NOTICE_MS = 6000;

function Freshness(): VNode {
  const { feed } = useSession();
  const connected = useObservable(feed.connected);
  if (useObservable(feed.staleSinceMs) !== null) {
    return <Badge look={{ word: 'Stale', tone: 'warn', shape: 'triangle' }} />;
  }
  if (connected) return <Badge look={{ word: 'Live', tone: 'good', shape: 'ring' }} />;
  return <Badge look={{ word: 'Connecting', tone: 'idle', shape: 'dash' }} />;
}

function StaleWarning(): VNode | null {
  const sinceMs = useObservable(useSession().feed.staleSinceMs);
  if (sinceMs === null) return null;
  return (
    <div class="stale" role="alert">
      <Callout tone="warn" title="This page is out of date.">
        Contact with the control plane was lost{' '}
        <span aria-live="off">
          <Time at={sinceMs} />
        </span>
        . Reconnecting. Nodes keep their patches meanwhile.
      </Callout>
    </div>
  );
}

function Notice(): VNode {
  const current = useObservable(notice);
  useEffect(() => {
    // A failure stays until it is dismissed.
    const timer = current?.failed ? undefined : setTimeout(() => notice.set(null), NOTICE_MS);
    return () => clearTimeout(timer);
  }, [current]);
  return (
    <div class="notice" role="status">
      {current && (
        <Callout
          tone={current.failed ? 'bad' : 'good'}
          title={current.text}
          tools={current.failed && <button onClick={() => notice.set(null)}>Dismiss</button>}
        />
      )}
    </div>
  );
}

function Page({ path }: { path: string }): VNode {
  const [error] = useErrorBoundary((cause) => console.error(cause));
  if (!error) return pageAt(path);
  return (
    <Empty title="This page could not be shown">
      <p role="alert">The control plane may have been upgraded since the page was opened.</p>
      <button onClick={() => location.reload()}>Reload</button>
    </Empty>
  );
}

export function Shell(): VNode {
  const { me } = useSession();
  const { pathname } = useObservable(address);
  const otherTheme = useObservable(theme) === 'dark' ? 'Light' : 'Dark';
  const main = useRef<HTMLElement>(null);
  const focusedPath = useRef(pathname);

  // As after a real page load, the keyboard and a screen reader start again at the new content.
  useEffect(() => {
    if (focusedPath.current !== pathname) main.current?.focus({ preventScroll: true });
    focusedPath.current = pathname;
  }, [pathname]);

  return (
    <>
      <a class="skip" href="#content">
        Skip to the content
      </a>
      <header class="top">
        <a class="brand" href="/">
          <img src={logo} alt="" width="24" height="24" />
          klpfleet
        </a>
        <nav aria-label="Sections">
          {SECTIONS.filter(({ title }) => title).map(({ name, title }) => (
            <a href={`/${name}`} aria-current={pathname.split('/')[1] === name ? 'page' : undefined}>
              {title}
            </a>
          ))}
        </nav>
        <div class="account">
          <Freshness />
          <span class="who muted">{me.name === me.role ? me.role : `${me.name} (${me.role})`}</span>
          <button class="quiet" onClick={switchTheme}>
            {otherTheme} theme
          </button>
          <button class="quiet" onClick={() => signOut()}>
            Sign out
          </button>
        </div>
      </header>
      <main id="content" ref={main} tabIndex={-1}>
        <StaleWarning />
        <Page key={pathname} path={pathname} />
      </main>
      <Notice />
    </>
  );
}
