import { createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Client } from '../../protocol/client.js';
import { Refusal } from '../../protocol/problem.js';
import { type RouteName, ROUTES } from '../../protocol/routes.js';
import { roleAllows, type Token } from '../../protocol/token.js';
import { Observable } from './observable.js';
import type { LiveFeed } from './live-feed.js';
import { readPreference, writePreference } from './preference.js';

export interface Session {
  client: Client;
  me: Token;
  feed: LiveFeed;
}

export const SessionContext = createContext<Session | null>(null);
export const token = new Observable<string | null>(null);
/** Why the sign-in form is showing, when it was not asked for. */
export const signOutReason = new Observable<string | null>(null);

export function signOut(reason: string | null = null): void {
  writePreference('token', null);
  signOutReason.set(reason);
  token.set(null);
}

export function signIn(secret: string): void {
  // Anything else cannot go into a header, and fetch's complaint would look like a network fault.
  if (!/^[!-~]+$/.test(secret)) return signOut('That is not a token: it holds spaces or unusual characters.');
  writePreference('token', secret);
  signOutReason.set(null);
  token.set(secret);
}

/** Signs out if `error` says that the token is no good, and tells whether it did. */
export function signOutIfRefused(error: unknown): boolean {
  if (!(error instanceof Refusal) || error.status !== 401) return false;
  signOut('The server refused the token. It may be mistyped, expired or revoked.');
  return true;
}

function takeTokenFromAddress(): void {
  if (!location.hash.startsWith('#token=')) return;
  // In a fragment, "+" is itself and not a space.
  const secret = new URLSearchParams(location.hash.slice(1).replaceAll('+', '%2B')).get('token');
  history.replaceState(null, '', location.pathname + location.search);
  if (secret) signIn(secret);
}

/** Takes the token from a sign-in link or from storage, and follows other tabs in and out. */
export function watchToken(): void {
  token.set(readPreference('token'));
  takeTokenFromAddress();
  addEventListener('hashchange', takeTokenFromAddress);
  addEventListener('storage', () => token.set(readPreference('token')));
}

export function useSession(): Session {
  const session = useContext(SessionContext);
  if (!session) throw new Error('This view needs a session.');
  return session;
}

/** Whether the signed-in role may call a route. The server decides; this only hides what it would refuse. */
export function useMay(route: RouteName): boolean {
  return roleAllows(useSession().me.role, ROUTES[route].role);
}
