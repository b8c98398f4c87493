import { lookup } from 'node:dns';
import { request as httpRequest } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { LookupFunction } from 'node:net';
import { Webhook } from 'standardwebhooks';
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
  lookup(host, options, (error, found, family) => {
    if (error) return callback(error, found, family);
    const addresses = typeof found === 'string' ? [found] : found.map(({ address }) => address);
    const barred = addresses.find((address) => !isPublicAddress(address));
    callback(barred === undefined ? null : privateAddress(`${host} (${barred})`), found, family);
  });
};

/** Signs and posts one message as Standard Webhooks says. Rejects unless the answer is 2xx. */
export async function sendWebhook(
  { id, url, secret, body }: WebhookMessage,
  allowPrivate: boolean,
  stopping: AbortSignal,
): Promise<void> {
  const target = webhookTarget(url, allowPrivate);
  const now = new Date();
  const request = (target.protocol === 'https:' ? httpsRequest : httpRequest)(target, {
    method: 'POST',
    agent: false,
    signal: stopping,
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
  const timer = setTimeout(() => request.destroy(late), REQUEST_TIMEOUT_MS);
  try {
    const status = await new Promise<number>((resolve, reject) => {
      request.on('error', reject).on('close', () => reject(new Error('The connection closed.')));
      request.on('response', ({ statusCode }) => resolve(statusCode ?? 0)).end(body);
    });
    if (status >= 200 && status < 300) return;
    const note = status >= 300 && status < 400 ? '; redirects are not followed' : '';
    throw new Error(`The receiver answered ${status}${note}.`);
  } finally {
    clearTimeout(timer);
    // The body of the answer is never read: it could be endless, or not ours to show.
    request.destroy();
  }
}
