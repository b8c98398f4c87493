// The rows that no rollout makes.
import { once } from 'node:events';
import { copyFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import { eventually } from './programs.js';
import { objectsOf } from './scene.js';
import type { Site } from './site.js';

export const KEYED_ROLLOUT = [
  'POST',
  '/v1/rollouts',
  { patch: 'plain', selector: { history: 'records' }, policy: 'quick', reason: 'Änderung "42"' },
  { 'idempotency-key': 'change-42' },
] as const;

const EVERY_POLICY_FIELD = {
  waves: [2, '10%', '100%'],
  maxInFlight: '20%',
  soak: '1h30m',
  transitionTimeout: '5m',
  onStall: 'wait',
  retries: 5,
  maxFailures: '2%',
  onFailure: 'rollback',
  foreignPatches: 'replace',
  newerPatches: 'replace',
  approveBefore: [3],
  spreadBy: { label: 'zone', maxInFlight: 3 },
  windows: [{ days: ['mon', 'sat'], from: '22:00', to: '03:00', zone: 'Europe/Berlin' }],
  preflight: 'halt',
};

/** Takes what is sent to /up, and turns away what is sent to /down. */
export async function startReceiver() {
  const taken: { path: string; headers: any; body: string }[] = [];
  const server = createServer(async (request, response) => {
    const delivery = { path: request.url!, headers: request.headers, body: await text(request) };
    if (delivery.path === '/up') taken.push(delivery);
    response.writeHead(delivery.path === '/up' ? 204 : 500).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return { url, taken, close: () => server.close().closeAllConnections() };
}

export async function addRecords(site: Site, root: string, receiverUrl: string) {
  const post = (path: string, body: object) => site.call('POST', `/v1/${path}`, body);
  const webhook = await post('webhooks', { url: `${receiverUrl}/up` });
  await post('webhooks', { url: `${receiverUrl}/down`, events: ['rollout.aborted'] });

  const viewer = await post('tokens', { name: 'viewer', role: 'viewer', expiresIn: '30d' });
  const revoked = await post('tokens', { name: 'revoked', role: 'operator' });
  await site.call('DELETE', `/v1/tokens/${revoked.id}`);
  await post('join-tokens', { name: 'eu', labels: { city: 'Zürich' }, maxUses: 5, expiresIn: '1d' });
  await site.call('DELETE', `/v1/join-tokens/${(await post('join-tokens', {})).id}`);

  await site.call('PUT', '/v1/policies/careful', EVERY_POLICY_FIELD);
  await site.call('PUT', '/v1/policies/quick', { waves: ['100%'], soak: '0s' });
  const states = [{ id: 1, version: 2 }];
  await post('patches', {
    name: 'plain',
    description: 'Ünï "cöde"',
    objects: objectsOf('vfs_write'),
    states,
  });
  const preflight = await post('preflights', { patch: 'plain', selector: { history: 'records' } });
  const [, leaving] = await site.nodes('&label=history=records');
  await eventually(async () => {
    expect(await site.call('GET', `/v1/preflights/${preflight.id}`)).toMatchObject({ state: 'done' });
  });
  const keyed = await site.call(...KEYED_ROLLOUT);
  await eventually(async () => {
    expect(await site.call('GET', `/v1/rollouts/${keyed.id}`)).toMatchObject({ state: 'succeeded' });
  });
  site.network.cutOff.add(leaving.name);
  await site.call('DELETE', `/v1/nodes/${leaving.id}`);

  await copyFile(join(root, 'test/kmod/fixtures/signed.ko.xz'), join(site.folder, 'fix.ko.xz'));
  await writeFile(join(site.folder, 'fix.yaml'), 'cves: [CVE-2024-1086]\nbuilds: [fix.ko.xz]\n');
  await site.cli(root, 'patch keygen release');
  await site.cli(root, 'patch sign fix.ko.xz --key release.key');
  await site.cli(root, 'patch add fix.yaml');
  return { webhook, viewer, revoked, keyed };
}
