import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { addPatch, shows, startPlane, useBrowser, visit } from './rig.js';

useBrowser();

/** Serves `upstream` under /klp/, and notes every request for anything else. */
async function prefixProxy(upstream: string) {
  const strays: string[] = [];
  const server = createServer((incoming, response) => {
    const { url = '', method, headers } = incoming;
    if (!url.startsWith('/klp/')) return void (strays.push(url), response.writeHead(404).end());
    const outgoing = request(
      upstream + url.slice('/klp'.length),
      { method, headers, agent: false },
      (answer) => answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    );
    incoming.pipe(outgoing).on('error', () => response.destroy());
    response.on('close', () => outgoing.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, strays };
}

it('works under a path prefix: agents, deep links, links, filters and reloads', async () => {
  const plane = await startPlane({ worker: false });
  const { origin, strays } = await prefixProxy(plane.url);
  await addPatch(plane);
  const fleet = await plane.addFleet([{ count: 1 }], { server: `${origin}/klp` });
  const { name, id } = fleet.nodes[0]!;

  const page = await visit({ ...plane, url: origin }, '/klp/patches/fix');
  await shows(page.locator('main'), 'List the nodes that run it');
  await page.getByRole('navigation', { name: 'Sections' }).getByRole('link', { name: 'Nodes' }).click();
  const link = page.getByRole('link', { name, exact: true });
  expect(await link.getAttribute('href')).toBe(`/klp/nodes/${id}`);
  await link.click();
  await page.reload();
  await shows(page.locator('h1'), name);
  expect(page.url()).toBe(`${origin}/klp/nodes/${id}`);

  await page.goto(`${origin}/klp/nodes`);
  await page.getByLabel('Status').selectOption('stalled');
  await shows(page.locator('main'), 'No node matches');
  expect(page.url()).toBe(`${origin}/klp/nodes?status=stalled`);

  const { servers } = await (await fetch(`${origin}/klp/openapi.json`)).json();
  expect(new URL(servers[0].url, `${origin}/klp/openapi.json`).href).toBe(`${origin}/klp/`);
  expect(strays).toEqual([]);
});
