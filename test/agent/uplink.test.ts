import { describe, expect, it } from 'vitest';
import type { Host } from '../../agent/host/host.js';
import { InMemoryStateStore } from '../../agent/state/state.js';
import { ServerRefusal } from '../../agent/uplink/transport.js';
import { LIMITS } from '../../protocol/limits.js';
import { MINUTE, patch, rig } from './rig.js';

const A = patch('a');

describe('traffic', () => {
  it('is three requests for a rollout, with no report in between', async () => {
    const { run, server, clock } = await rig({ workload: 'default' });
    await run([A]);
    await clock.advance(30_000);
    expect(server.requests.map(({ waitMs, report }) => [waitMs, report?.order?.state])).toEqual([
      [LIMITS.holdMs, undefined],
      [0, 'accepted'],
      [LIMITS.holdMs, 'converged'],
    ]);
  });

  it('is one bare poll a minute from an idle node, which seldom looks at its kernel', async () => {
    let looks = 0;
    const alter = (host: Host): Partial<Host> => ({ list: (path) => (looks++, host.list(path)) });
    const { server, clock } = await rig({ workload: 'busy' }, { alter });
    await clock.advance(10 * MINUTE);
    expect(server.requests).toHaveLength(11);
    expect(server.reports).toHaveLength(1);
    expect(looks).toBeLessThan(100);
  });

  it('holds polls only briefly while a rollout watches the node', async () => {
    const { server, run, clock } = await rig();
    server.watched = true;
    await run([A]);
    await clock.advance(MINUTE);
    expect(new Set(server.requests.slice(2).map(({ waitMs }) => waitMs))).toEqual(new Set([5000]));
  });

  it('has no tight loop with a server that answers at once', async () => {
    const { server, clock } = await rig();
    for (const answer of [{ status: 'ok', nextMs: 0, watched: false }, { status: 'send-report' }] as const) {
      server.requests.length = 0;
      server.intercept = () => answer;
      server.answerHeldPoll();
      await clock.advance(10_000);
      expect(server.requests.length).toBeLessThanOrEqual(52);
    }
  });

  it.each([
    ['backs off with jitter, up to 15 s', new Error('refused'), 7500, 15_000],
    ['honours Retry-After', new ServerRefusal(503, 'overloaded', 40_000), 40_000, 60_000],
  ])('%s', async (_, error, leastMs, mostMs) => {
    const { server, clock } = await rig();
    const times: number[] = [];
    server.intercept = () => {
      times.push(clock.now());
      throw error;
    };
    await clock.advance(15 * MINUTE);
    const gaps = times.slice(6).map((time, index) => time - times[index + 5]!);
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(leastMs);
    expect(Math.max(...gaps)).toBeLessThanOrEqual(mostMs);
    expect(new Set(gaps).size).toBeGreaterThan(5);
  });
});

describe('the sync', () => {
  it('ignores a desired state that is not newer', async () => {
    const { run, server, clock, enabled } = await rig();
    await run([]);
    const old = server.desired;
    await run([A]);
    server.intercept = () => ({ status: 'ok', nextMs: 1000, watched: false, desired: old });
    await clock.advance(3 * MINUTE);
    expect(await enabled()).toEqual(['a']);
  });

  it('unloads nothing on a null order, a 401, a conflict, silence or a stop', async () => {
    const { run, server, clock, enabled, node } = await rig();
    await run([A]);
    for (const trouble of [
      () => server.change({ order: null }),
      () => server.goAway(new ServerRefusal(401, 'no such node')),
      () => (server.intercept = () => ({ status: 'conflict', nextMs: 5000 })),
      () => server.goAway(),
      () => node.stop(),
    ]) {
      await trouble();
      await clock.advance(5 * MINUTE);
      expect(await enabled()).toEqual(['a']);
    }
  });

  it('makes no further attempt while another machine holds the identity', async () => {
    const { order, stalled, server, clock, events } = await rig({
      tasks: [{ comm: 'x', in: 'vmlinux:vfs_write' }],
    });
    order([A], { retries: 5 });
    await stalled();
    server.intercept = () => ({ status: 'conflict', nextMs: 5000 });
    await clock.advance(10 * MINUTE);
    expect(events()).toEqual(['load a', 'reversed a']);
  });

  it('claims the node after a restart, and says so if it has been displaced', async () => {
    const { server, clock, node } = await rig();
    await node.stop();
    let epoch = 1;
    let held = 0;
    server.intercept = (request: any) => {
      held = request.claim?.epoch ?? held;
      return held === epoch ? undefined : { status: 'claim', epoch };
    };
    await node.start();
    await clock.advance(1000);
    epoch = 2;
    await clock.advance(2 * MINUTE);
    expect(server.requests.flatMap(({ claim, report }) => (claim ? [[claim, !!report]] : []))).toEqual([
      [{ epoch: 1, displaced: false }, true],
      [{ epoch: 2, displaced: true }, true],
    ]);
    expect(server.enrolments).toHaveLength(1);
  });

  it('sends the report again when the server lacks it', async () => {
    const { server, until } = await rig();
    server.intercept = ({ report }) => (report ? undefined : { status: 'send-report' });
    await until(() => server.reports.length === 2);
  });
});

describe('enrolment', () => {
  it('stores its key first, and asks with the same key after a restart', async () => {
    const store = new InMemoryStateStore();
    const keys = new Set<string>();
    const transport: any = {
      async enrol(_token: string, { key }: { key: string }) {
        keys.add(key).add((await store.read()).enrolKey!);
        throw new Error('the answer was lost');
      },
    };
    const { node, clock } = await rig({}, { store, transport });
    node.kill();
    await node.start();
    await clock.advance(MINUTE);
    expect(keys.size).toBe(1);
  });
});

describe('a report', () => {
  it('stays within the limits whatever the kernel shows', async () => {
    const many = (count: number, name: (index: number) => string) =>
      Array.from({ length: count }, (_, index) => ({ name: name(index), directory: true }));
    const alter = (host: Host): Partial<Host> => ({
      read: async (path) =>
        path.startsWith('/sys/kernel/livepatch')
          ? path.endsWith('transition')
            ? '0'
            : '1'
          : host.read(path),
      async list(path) {
        const depth = path.split('/').length - 4;
        if (depth === 0) return many(LIMITS.patchesPerNode + 8, (index) => `${'m'.repeat(70)}${index}`);
        if (depth === 1) return many(path.endsWith('m0') ? 200 : 3, (index) => `object${index}`);
        return many(path.endsWith('m1/object0') ? 2500 : 4, (index) => `${'f'.repeat(600)}\0${index},1`);
      },
    });
    const { server } = await rig({}, { alter });
    expect(server.report.patches).toHaveLength(LIMITS.patchesPerNode);
    expect(JSON.stringify(server.report).length).toBeLessThan(LIMITS.bodyBytes);
  });
});
