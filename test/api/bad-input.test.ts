import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LIMITS } from '../../protocol/limits.js';
import { Problem } from '../../protocol/problem.js';
import { methodAndPath, type Route, ROUTES } from '../../protocol/routes.js';
import { AGENT_PATHS } from '../../protocol/sync.js';
import { loadedPatch, reportOf } from '../support/reports.js';
import { OBJECTS, progress, rig } from './rig.js';

const ODD = [
  null,
  '',
  ' ',
  '\0',
  'a\0b',
  '\ud800',
  '\\u0000',
  "';--",
  '{"a",b}',
  '../..',
  '%',
  '😀',
  'x'.repeat(3000),
  -1,
  0,
  1.5,
  2 ** 31,
  2 ** 53 - 1,
  1e300,
  true,
  [],
  [[]],
  {},
  { constructor: 'x' },
  '9999-12-31T23:59:59-23:00',
  '0000-01-01T00:00:00Z',
  '9999d',
  '1e9%',
];

function stalled(comm: string) {
  const blocker = {
    pid: 7,
    tgid: 7,
    comm,
    kthread: false,
    state: 'D',
    patchState: 0,
    function: 'vfs_write',
    frame: 0,
    stack: [comm],
  };
  return {
    module: 'fix',
    direction: 'patching' as const,
    stalled: true,
    tasks: 2,
    switched: 1,
    blockerCount: 1,
    blockers: [blocker],
  };
}

/** Every copy of `value` that has one part swapped for `odd`. */
function* withOneOdd(value: unknown, odd: unknown): Generator<unknown> {
  yield odd;
  if (typeof value !== 'object' || value === null) return;
  for (const [key, part] of Object.entries(value)) {
    for (const swapped of withOneOdd(part, odd))
      yield Object.assign(structuredClone(value), { [key]: swapped });
  }
}

test("a NUL byte or broken Unicode in a task's name is stored as text", async () => {
  const { admin, enrol, roll, step } = await rig();
  await admin('post', '/v1/patches', { name: 'fix', objects: OBJECTS });
  const node = await enrol({ kernel: 'in-process' });
  const id = await roll('fix');
  await node.report({
    ...progress((await node.order()).id, 'converging'),
    transition: stalled('a\0b\ud800 "<i>'),
  });
  await step(id);
  expect((await node.shown()).blockers[0]!.comm).toBe('a\uFFFDb\uFFFD "<i>');
  expect((await admin('get', `/v1/rollouts/${id}/blockers`)).body.items).toMatchObject([
    { comm: 'a\uFFFDb\uFFFD "<i>' },
  ]);
});

test('input past a limit is refused, and the answer names the limit', async () => {
  const { admin, as, join, enrolment } = await rig();
  const raw = (body: string) => admin('post', '/v1/patches', body).type('json');
  const refused = async (request: PromiseLike<{ body: Problem }>) => Problem.parse((await request).body);
  const labels = Object.fromEntries(Array.from({ length: 33 }, (_, index) => [`k${index}`, 'v']));
  expect(await refused(raw(`"${'x'.repeat(LIMITS.bodyBytes)}"`))).toMatchObject({
    status: 413,
    detail: expect.stringContaining('1048576'),
  });
  expect(await refused(raw('['.repeat(100_000)))).toMatchObject({ status: 400, code: 'too-deep' });
  expect(await refused(raw(`{"cves":[${'0,'.repeat(200_000)}0]}`))).toMatchObject({
    status: 400,
    code: 'too-many',
  });
  expect(
    (await refused(admin('post', '/v1/patches', { name: 'a', cves: Array(1001).fill('CVE-2026-0001') })))
      .detail,
  ).toMatch(/^cves: .*1000/);
  expect((await refused(as(join)('post', AGENT_PATHS.enrol, enrolment({ labels })))).detail).toBe(
    'labels: at most 32 labels',
  );
  expect((await refused(raw('{"name": '))).detail).toContain('not JSON');
  expect(
    (await refused(admin('post', '/v1/rollouts', '{"patch":"a","selector":{"__proto__":"x"}}').type('json')))
      .detail,
  ).toContain('__proto__');
  expect(await refused(admin('post', '/v1/patches', 'name=a').type('form'))).toMatchObject({ status: 415 });
  expect(await refused(admin('get', '/v1/patches/%zz'))).toMatchObject({ status: 400 });
  expect(await refused(admin('get', '/v1/nothing'))).toMatchObject({ status: 404 });
});

test('what is not HTTP gets a problem document too', async () => {
  const { plane } = await rig();
  const answer = await text(connect(Number(new URL(plane.url).port), '127.0.0.1').end('nonsense\r\n\r\n'));
  expect(Problem.parse(JSON.parse(answer.split('\r\n\r\n')[1]!)).status).toBe(400);
});

test('no malformed request causes a 500, nor leaves anything that breaks a view or the planner', async () => {
  const { plane, admin, join, enrol, enrolment, roll, step } = await rig();
  await admin('post', '/v1/patches', { name: 'fix', objects: OBJECTS, cves: ['CVE-2026-0001'] });
  const node = await enrol({ kernel: 'in-process', instance: 'the-instance' });
  const rollout = await roll('fix', { maxFailures: '100%' });
  const preflight = (await admin('post', '/v1/preflights', { patch: 'fix', selector: {} })).body.id;
  const forecast = {
    id: preflight,
    verdict: 'stall',
    cause: 'c',
    reason: 'r',
    blockers: [],
    blockerCount: 0,
    needsSignal: false,
    dormant: ['a'],
    warnings: ['w'],
  };
  const objects = [{ name: 'vmlinux', state: 'patched' as const, funcs: [{ name: 'f', sympos: 1 }] }];
  const report = {
    ...reportOf({
      ...progress((await node.order()).id, 'failed', 'stalled'),
      transition: stalled('a'),
      patches: [loadedPatch('fix', { objects })],
    }),
    forecasts: [forecast],
  };
  const policy = {
    waves: [1, '100%'],
    maxInFlight: 1,
    soak: '1s',
    transitionTimeout: '1s',
    retries: 1,
    maxFailures: 1,
    approveBefore: [1],
    spreadBy: { label: 'a', maxInFlight: '1%' },
    windows: [{ days: ['mon'], from: '01:00', to: '02:00', zone: 'UTC' }],
  };
  const bodies: [string, string, object, string?][] = [
    ['POST', '/v1/tokens', { name: 'a', role: 'viewer', expiresAt: '2999-01-01T00:00:00Z' }],
    ['POST', '/v1/join-tokens', { name: 'a', labels: { a: 'b' }, maxUses: 1, expiresIn: '1h' }],
    [
      'POST',
      '/v1/patches',
      {
        name: 'p',
        description: 'd',
        cves: ['CVE-2026-0002'],
        supersedes: 'fix',
        objects: OBJECTS,
        states: [{ id: 1, version: 1 }],
      },
    ],
    ['PUT', '/v1/policies/p', policy],
    ['POST', '/v1/rollouts/dry-run', { patch: 'fix', selector: { a: 'b' }, policy: 'p', reason: 'r' }],
    ['POST', '/v1/preflights', { patch: 'fix', selector: { a: 'b' } }],
    ['POST', `/v1/nodes/${node.id}/force`, { reason: 'r', clearedBy: 'c' }],
    ['POST', AGENT_PATHS.enrol, enrolment({ labels: { a: 'b' } }), join],
    [
      'POST',
      AGENT_PATHS.sync,
      {
        instance: 'the-instance',
        seq: 1,
        generation: 0,
        waitMs: 0,
        report,
        claim: { epoch: 0, displaced: false },
      },
      node.credential,
    ],
  ];
  const requests = bodies.flatMap(([method, url, body, token]) =>
    ODD.flatMap((odd) => [...withOneOdd(body, odd)].map((payload) => ({ method, url, payload, token }))),
  );
  const reads = Object.values<Route>(ROUTES).filter(
    (route) => route.at.startsWith('GET') && route !== ROUTES.stream,
  );
  const urlOf = (route: Route) => {
    const { path } = methodAndPath(route);
    const id =
      { rollouts: rollout, nodes: node.id, preflights: preflight, cves: 'CVE-2026-0001' }[
        path.split('/')[2]!
      ] ?? rollout;
    return path.replace(':id', id).replace(':name', 'fix');
  };
  const queries = reads.flatMap((route) =>
    ODD.flatMap((odd) => {
      const word = encodeURIComponent(String(odd).toWellFormed());
      const cursors = [[odd], [odd, odd], [odd, rollout], ['2026-01-01T00:00:00Z', odd]].map(
        (key) => `cursor=${Buffer.from(JSON.stringify(key)).toString('base64url')}`,
      );
      const fields = Object.keys((route.query as any)?.shape ?? {}).map((key) => `${key}=${word}`);
      const urls = [
        ...(route.query ? [...cursors, ...fields] : []).map((query) => `${urlOf(route)}?${query}`),
        methodAndPath(route).path.replace(/:\w+/, word),
      ];
      return urls.map((url) => ({ method: 'GET', url, payload: undefined, token: undefined }));
    }),
  );

  const all = [...requests, ...queries];
  const chosen = process.env.RUNS
    ? all
    : fc
        .sample(fc.nat(all.length - 1), { seed: 7, numRuns: 1500, unbiased: true })
        .map((index) => all[index]!);
  let seq = 0;
  for (const { method, url, payload, token = plane.token } of chosen) {
    // Each must be new, or it would be answered without being stored.
    if ((payload as any)?.seq === 1) (payload as any).seq = ++seq;
    if ((payload as any)?.name === 'p') (payload as any).name = `p${++seq}`;
    if (typeof (payload as any)?.key === 'string' && (payload as any).key.length === 32)
      (payload as any).key += ++seq;
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
    const { statusCode } = await plane.app.inject({
      method: method as 'GET',
      url,
      headers,
      payload: JSON.stringify(payload),
    });
    expect(statusCode, `${method} ${url} ${JSON.stringify(payload)?.slice(0, 1500)}`).toBeLessThan(500);
  }
  await step(rollout);
  for (const route of reads) expect((await admin('get', urlOf(route))).status, route.at).toBeLessThan(500);
});
