import { describe, expect, it } from 'vitest';
import type { Host } from '../../agent/host/host.js';
import { fitReport } from '../../agent/uplink/report-limits.js';
import { LIMITS } from '../../protocol/limits.js';
import { loadedPatch, reportOf } from '../support/reports.js';
import { MINUTE, patch, rig } from './rig.js';

const stacked = (name: string, ...funcs: string[]) => patch(name, funcs, { replace: false });
const changes = (events: string[]) => events.filter((event) => /^(load|disable) /.test(event));

describe.for(['says', 'does not say'])('a cumulative patch that stacks, where sysfs %s so', (sysfs) => {
  const [A, LIAR] = [patch('a'), patch('liar', ['pipe_read'])];
  const alter = (host: Host): Partial<Host> => ({
    load: (image) => host.load(image.module === 'liar' ? ({ ...image, replace: false } as any) : image),
    list: async (path) =>
      (await host.list(path)).filter(({ name }) => sysfs === 'says' || name !== 'replace'),
  });

  it('fails the order, and a second one, with nothing disabled', async () => {
    const { run, inForce } = await rig({}, { alter });
    await run([A]);
    expect([await run([LIAR]), await run([LIAR]), inForce()]).toEqual([
      'mismatch',
      'mismatch',
      ['a', 'liar'],
    ]);
    expect([await run([A]), inForce()]).toEqual(['converged', ['a']]);
  });

  it('does not keep a rollback from taking off the bad patch', async () => {
    const { run, inForce } = await rig({}, { alter });
    await run([A]);
    expect([await run([LIAR], { rollback: true }), inForce()]).toEqual(['converged', ['liar']]);
  });
});

describe('a stacked patch that is loaded late', () => {
  const late = stacked('late', 'vfs_read');
  const [s, t] = [stacked('s', 'vfs_read', 'pipe_read'), stacked('t', 'pipe_read')];
  const apart = stacked('apart', 'tcp_sendmsg');

  it('ends beneath those that share a function with it, and no other moves', async () => {
    const { run, inForce, events, node, until, server } = await rig();
    await run([s, apart, t]);
    expect(await run([late, s, apart, t])).toBe('converged');
    expect(changes(events()).slice(3)).toEqual(['load late', 'disable s', 'load s', 'disable t', 'load t']);
    expect(inForce()).toEqual(['apart', 'late', 's', 't']);
    const { bootId } = server.report;
    await node.reboot();
    await until(() => server.report.bootId !== bootId);
    expect(inForce()).toEqual(['apart', 'late', 's', 't']);
  });

  it('leaves one in place that could not be loaded again', async () => {
    const { run, inForce, server } = await rig();
    await run([s]);
    server.change({ withdrawn: ['s'] });
    expect([await run([late, s]), inForce()]).toEqual(['converged', ['s', 'late']]);
  });
});

it('loads as many patches as a node may run, and has them back within a minute of a boot', async () => {
  const names = Array.from({ length: LIMITS.patchesPerNode }, (_, index) => `p${index}`);
  const { run, inForce, node, until, server } = await rig({ functions: { vmlinux: names } });
  expect([await run(names.map((name) => stacked(name, name))), inForce()]).toEqual(['converged', names]);
  const { bootId } = server.report;
  await node.reboot();
  await until(() => server.report.bootId !== bootId && inForce().length === names.length, MINUTE);
  expect(inForce()).toEqual(names);
}, 120_000);

it.for(['f', 'a_function_with_a_long_name_'])(
  'fits a full stack with functions like %s1 in a body',
  (prefix) => {
    const objects = (count: number) => [
      {
        name: 'vmlinux',
        state: 'patched' as const,
        funcs: Array.from({ length: count }, (_, index) => ({ name: prefix + index, sympos: 1 })),
      },
    ];
    const ours = Array.from({ length: 255 }, (_, index) =>
      loadedPatch(`p${index}`, { objects: objects(120) }),
    );
    const report = reportOf({ patches: [...ours, loadedPatch(null, { objects: objects(500) })] });
    const fitted = fitReport(report, JSON.stringify(report));
    const json = JSON.stringify(fitted);
    expect(json.length).toBeLessThan(LIMITS.bodyBytes);
    expect(json.split(',').length).toBeLessThan(LIMITS.bodyItems);
    // The newest of ours is still whole, and the foreign one still shows what it overrides.
    expect(fitted.patches.slice(-3).map((each) => each.objects[0]!.funcs.length)).toEqual([0, 120, 120]);
  },
);
