import { randomUUID } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { describedImages } from '../../agent/converge/context.js';
import { ConvergenceFailure } from '../../agent/converge/failure.js';
import { patch, rig } from './rig.js';

const A = patch('a');
const BLOCKED = { tasks: [{ comm: 'x', kind: 'kthread', in: 'vmlinux:vfs_read' }] };

type Rig = Awaited<ReturnType<typeof rig>>;

async function forecast({ server, until }: Rig, wanted = A) {
  const id = randomUUID();
  server.change({ forecasts: [{ id, patch: wanted, replaceForeign: false }] });
  await until(() => server.report.forecasts[0]?.id === id);
  return server.report.forecasts[0]!;
}

async function withdrawn() {
  const staged = await rig();
  staged.server.change({ withdrawn: ['a'] });
  return staged;
}

async function quarantined() {
  const staged = await rig({ panicOn: ['a'] });
  await staged.run([A]);
  return staged;
}

async function forced() {
  const staged = await rig(BLOCKED);
  staged.order([patch('b', ['vfs_read'])]);
  await staged.stalled();
  await staged.act('force');
  await staged.outcome();
  return staged;
}

const switchedOff = () =>
  rig({}, { controls: { loadsDisabled: async () => 'a file says so', takeLifts: async () => [] } });

function untrusted() {
  const refusal = () => new ConvergenceFailure('untrusted-build', 'Not signed.');
  return rig({}, { images: { ...describedImages, refusal } });
}

describe("a forecast, and the agent's own refusals", () => {
  it.each([
    ['loads are disabled', 'loads-disabled', switchedOff],
    ['withdrawn', 'withdrawn', withdrawn],
    ['quarantined', 'quarantined', quarantined],
    ['needs a reboot', 'needs-reboot', forced],
    ['no trusted signature', 'untrusted-build', untrusted],
  ])('rejects with "%s", and an order with preflight fails with %s', async (cause, code, stage) => {
    const staged = await stage();
    expect(await forecast(staged)).toMatchObject({ verdict: 'reject', cause });
    expect(await staged.run([A], { preflight: true })).toBe(code);
  });

  it('is ready for a patch in force, which needs no load', async () => {
    const staged = await rig();
    await staged.run([A]);
    staged.server.change({ withdrawn: ['a'] });
    expect(await forecast(staged)).toMatchObject({ verdict: 'ready', cause: 'already in force' });
  });
});
