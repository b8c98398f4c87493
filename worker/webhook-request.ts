import dns, { type LookupAddress } from 'node:dns';
import type { LookupFunction, Socket } from 'node:net';
import { Webhook } from 'standardwebhooks';
import { bareHost, type OutboundProxy, proxyFor } from '../protocol/proxy.js';
import { openTunnel, schemeOf, tunnelled } from '../protocol/tunnel.js';
import { isPublicAddress, privateAddress, webhookTarget } from '../store/webhooks/address.js';

export const REQUEST_TIMEOUT_MS = 15_000;

export interface WebhookMessage {
  /** The same for every attempt, so that a receiver can drop repeats. */
  id: string;
  url: string;
  secret: string;
  body: string;
}

/** The socket connects to the very addresses that were judged, so a name cannot change in between. */
export const publicLookup: LookupFunction = (host, options, callback) => {
  dns.lookup(host, options, (error, found, family) => {
    if (error) return callback(error, found, family);
    const addresses = typeof found === 'string' ? [found] : found.map(({ address }) => address);
    const barred = addresses.find((address) => !isPublicAddress(address));
    callback(barred === undefined ? null : privateAddress(`${host} (${barred})`), found, family);
  });
};

/** The proxy is given a judged address and never the name, which it might resolve to a private one. */
async function openPublicTunnel(proxy: OutboundProxy, target: URL, signal: AbortSignal): Promise<Socket> {
  const addresses = await new Promise<LookupAddress[]>((resolve, reject) =>
    publicLookup(bareHost(target.hostname), { all: true }, (error, found) =>
      error ? reject(error) : resolve(found as LookupAddress[]),
    ),
  );
  let failure: unknown;
  // IPv4 first: what this machine prefers says nothing about the proxy's routes.
  for (const { address } of addresses.toSorted((a, b) => a.family - b.family)) {
    try {
      return await openTunnel(proxy, target, signal, address);
    } catch (error) {
      failure ??= error;
    }
  }
  throw failure;
}

/** Signs and posts one message as Standard Webhooks says. Rejects unless the answer is 2xx. */
export async function sendWebhook(
  { id, url, secret, body }: WebhookMessage,
  allowPrivate: boolean,
  stopping: AbortSignal,
): Promise<void> {
  stopping.throwIfAborted();
  const target = webhookTarget(url, allowPrivate);
  const now = new Date();
  const scheme = schemeOf(target);
  const proxy = proxyFor(target, process.env);
  const ended = new AbortController();
  const open = allowPrivate ? openTunnel : openPublicTunnel;
  const request = scheme.request(target, {
    method: 'POST',
    agent: proxy ? tunnelled(new scheme.Agent(), target, () => open(proxy, target, ended.signal)) : false,
    lookup: allowPrivate ? undefined : publicLookup,
    headers: {
      'content-type': 'application/json',
      'user-agent': 'klpfleet',
      'webhook-id': id,
      'webhook-timestamp': Math.floor(now.getTime() / 1000),
      'webhook-signature': new Webhook(secret).sign(id, now, body),
    },
  });
  const late = new Error(`No answer within ${REQUEST_TIMEOUT_MS / 1000} s.`);
  const timer = setTimeout(() => ended.abort(late), REQUEST_TIMEOUT_MS);
  const stop = (): void => ended.abort(stopping.reason);
  stopping.addEventListener('abort', stop);
  try {
    const status = await new Promise<number>((resolve, reject) => {
      request.on('error', reject).on('close', () => reject(new Error('The connection closed.')));
      // A request that still waits for its tunnel would not report being destroyed.
      ended.signal.addEventListener('abort', () => reject(ended.signal.reason));
      request.on('response', ({ statusCode }) => resolve(statusCode ?? 0)).end(body);
    });
    if (status >= 200 && status < 300) return;
    const note = status >= 300 && status < 400 ? '; redirects are not followed' : '';
    throw new Error(`The receiver answered ${status}${note}.`);
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener('abort', stop);
    ended.abort();
    // The body of the answer is never read: it could be endless, or not ours to show.
    request.destroy();
  }
}
