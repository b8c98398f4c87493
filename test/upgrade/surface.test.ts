import { beforeAll, describe, expect, test } from 'vitest';
import * as z from 'zod';
import { RELEASES, rootOf, TODAY } from './releases.js';
import { apiSurface, breaks, cliSurface, commandTreeOf, routesOf } from './surface.js';

describe.each(RELEASES)('the routes of $commit', (release) => {
  let released: any[];
  beforeAll(async () => void (released = await routesOf(rootOf(release))));

  test('are all there today, with their fields and values', async () => {
    expect(breaks(apiSurface(released), apiSurface(await routesOf(TODAY)))).toEqual([]);
  });

  const [PATCHES, NODE, SYNC] = ['POST /v1/patches', 'GET /v1/nodes/:id', 'POST /v1/agent/sync'];
  function breaksAfter(at: string, change: (route: any) => object) {
    const changed = released.map((route) => (route.at === at ? { ...route, ...change(route) } : route));
    return breaks(apiSurface(released), apiSurface(changed));
  }

  // prettier-ignore
  test.each<[string, string, (route: any) => object]>([
    [`gone: ${NODE}`, NODE, () => ({ at: 'GET /v1/hosts/:id' })],
    [`gone: ${NODE} admits viewer`, NODE, () => ({ role: 'operator' })],
    [`gone: ${NODE} answer.bootId`, NODE, ({ answer }) => ({ answer: answer.omit({ bootId: true }) })],
    [`gone: ${NODE} answer.name is always there`, NODE, ({ answer }) => ({ answer: answer.partial({ name: true }) })],
    [`gone: ${NODE} answer.kernel = in-process`, NODE, ({ answer }) => ({ answer: answer.extend({ kernel: z.enum(['linux']) }) })],
    [`new: ${NODE} answer.name may be null`, NODE, ({ answer }) => ({ answer: answer.extend({ name: z.string().nullable() }) })],
    ['gone: GET /v1/nodes query.search', 'GET /v1/nodes', ({ query }) => ({ query: query.omit({ search: true }) })],
    [`gone: ${PATCHES} body.cves`, PATCHES, ({ body }) => ({ body: body.omit({ cves: true }) })],
    [`new: ${SYNC} body.uptime is required`, SYNC, ({ body }) => ({ body: body.extend({ uptime: z.number() }) })],
  ])('would be found broken by "%s"', (line, at, change) => {
    expect(breaksAfter(at, change)).toContain(line);
  });

  test('may gain an optional field, whatever that demands within itself', () => {
    const vendor = z.object({ name: z.string() }).optional();
    expect(breaksAfter(PATCHES, ({ body }) => ({ body: body.extend({ vendor }) }))).toEqual([]);
  });
});

describe.each(RELEASES)('the commands of $commit', (release) => {
  let released: any;
  beforeAll(async () => void (released = await commandTreeOf(rootOf(release))));

  test('are all there today, with their arguments, flags and variables', async () => {
    expect(breaks(cliSurface(released), cliSurface(await commandTreeOf(TODAY)))).toEqual([]);
  });

  const named = (list: any[], name: string) => list.find(({ names }) => names.includes(name));

  // prettier-ignore
  test.each<[string, (agent: any) => unknown]>([
    ['gone: klpfleet agent doctor', (agent) => (named(agent.commands, 'doctor').names = ['check'])],
    ['gone: klpfleet agent --ca VALUE', (agent) => (named(agent.options, '--ca').names = ['--authority'])],
    ['gone: klpfleet agent --kernel in-process', (agent) => (named(agent.options, '--kernel').choices = ['linux'])],
    ['gone: klpfleet agent reads KLPFLEET_CA', (agent) => delete named(agent.options, '--ca').variable],
    ['gone: klpfleet agent unquarantine argument 1', (agent) => named(agent.commands, 'unquarantine').arguments.pop()],
    ['new: klpfleet agent --ca is required', (agent) => (named(agent.options, '--ca').mandatory = true)],
  ])('would be found broken by "%s"', (line, change) => {
    const changed = structuredClone(released);
    change(named(changed.commands, 'agent'));
    expect(breaks(cliSurface(released), cliSurface(changed))).toContain(line);
  });
});
