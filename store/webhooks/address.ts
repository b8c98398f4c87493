import ipaddr from 'ipaddr.js';
import { Refusal } from '../../protocol/problem.js';
import { bareHost } from '../../protocol/proxy.js';

/** IPv6 outside this block is unassigned, or stands for an IPv4 address that may be private. */
const GLOBAL_IPV6 = ipaddr.IPv6.parseCIDR('2000::/3');

/** Whether an IP address is one that anybody on the Internet could reach as well as we can. */
export function isPublicAddress(text: string): boolean {
  if (!ipaddr.isValid(text)) return false;
  const address = ipaddr.process(text);
  return address.range() === 'unicast' && (address.kind() === 'ipv4' || address.match(GLOBAL_IPV6));
}

export function privateAddress(host: string): Refusal {
  const advice = 'Start the API and the workers with --allow-private-webhooks to permit it.';
  return new Refusal(400, 'private-address', `${host} is a private address. ${advice}`);
}

/** Refuses what can be refused from a URL alone. A name is judged at each delivery, by what it resolves to. */
export function webhookTarget(text: string, allowPrivate: boolean): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== 'https:' && url?.protocol !== 'http:') {
    const message = 'must be a URL that starts with https:// or http://';
    throw new Refusal(400, 'invalid', `url: ${message}`, [{ field: 'url', message }]);
  }
  // The parser has already turned every spelling of an address into the usual one.
  const host = bareHost(url.hostname);
  const isPrivate = ipaddr.isValid(host) ? !isPublicAddress(host) : /(^|\.)localhost\.?$/.test(host);
  if (isPrivate && !allowPrivate) throw privateAddress(host);
  return url;
}
