import { describe, expect, test, vi } from 'vitest';
import { HostError, type Host } from '../../agent/host/host.js';
import { readLivepatches } from '../../agent/inspect/livepatches.js';
import { call, hold, wait } from '../../agent/kernel/code.js';
import { parkedIn } from '../../agent/kernel/workloads.js';
import { forecastPatch, type ForecastRequest } from '../../agent/preflight/forecast.js';
import { SAMPLING } from '../../agent/preflight/thread-samples.js';
import { functionRef } from '../../protocol/catalogue.js';
import type { DesiredPatch } from '../../protocol/desired.js';
import { LIMITS } from '../../protocol/limits.js';
import { desired, stagedMachine } from './staged-machine.js';

const FIX = desired('fix', ['vfs_write']);
const FLUSHER = { comm: 'jbd2/vda1-8', kind: 'kthread', in: 'vmlinux:vfs_write' };
const VENDOR = { module: 'vendor', objects: [{ name: 'vmlinux', funcs: [{ name: 'do_mmap' }] }] };
const TWINS = { functions: { vmlinux: ['show', 'show'] } };
const SECOND_TWIN = desired('fix', [], {
  objects: [{ name: 'vmlinux', funcs: [{ name: 'show', sympos: 2 }] }],
});

function node(spec: object = {}) {
  const staged = stagedMachine(spec);
  const { machine, clock, load, awaitTransition } = staged;
  const own: DesiredPatch[] = [];
  return {
    ...staged,
    async apply(patch: DesiredPatch) {
      own.push(patch);
      await load(patch);
      await awaitTransition();
    },
    park(name: string) {
      const workload = parkedIn(functionRef(name), 'uninterruptible');
      return machine.kernel.scheduler.spawn({ comm: 'sleeper', kind: 'kthread', workload });
    },
    async forecast(patch = FIX, more: Partial<ForecastRequest> = {}) {
      const modules = own.map((one) => ({ patch: one, buildId: null }) as any);
      const { patches: loaded } = await readLivepatches(machine.host, modules);
      return forecastPatch({ host: machine.host, clock, patch, loaded, own, replaceForeign: false, ...more });
    },
    /** What really happens, in a forecast's words. */
    outcome: (patch = FIX) =>
      load(patch).then(
        async () => ((await awaitTransition()) === Infinity ? 'stall' : 'ready'),
        () => 'reject',
      ),
    /** The same kernel, with some files changed. */
    showing(change: (path: string, text: string) => string): Host {
      const host = Object.create(machine.host);
      host.read = async (path: string) => change(path, await machine.host.read(path));
      return host;
    },
  };
}

describe('a forecast agrees with the load that follows', () => {
  test.each([
    ['ready', 'nothing in the way', {}, FIX],
    ['ready', 'nothing in the way', { tasks: [{ ...FLUSHER, in: 'vmlinux:vfs_read' }] }, FIX],
    ['ready', 'nothing in the way', { tasks: [{ ...FLUSHER, for: '2s' }] }, FIX],
    ['ready', 'nothing in the way', { probes: [{ kind: 'return', in: 'vmlinux:vfs_write' }] }, FIX],
    ['ready', 'nothing in the way', TWINS, SECOND_TWIN],
    ['ready', 'nothing in the way', { foreignPatches: [VENDOR] }, { ...FIX, replace: false }],
    [
      'ready',
      'needs the fake signal',
      { tasks: [{ ...FLUSHER, kind: 'user', sleep: 'interruptible' }] },
      FIX,
    ],
    ['stall', 'jbd2 in vfs_write', { tasks: [FLUSHER] }, FIX],
    ['stall', 'jbd2 in vfs_write', { tasks: [{ ...FLUSHER, sleep: 'interruptible' }] }, FIX],
    ['stall', 'cp in vfs_write', { tasks: [{ ...FLUSHER, comm: 'cp', kind: 'user' }] }, FIX],
    ['stall', 'jbd2 with no reliable stack', { reliableStacks: false }, FIX],
    ['reject', 'missing symbol vfs_write', { without: ['vmlinux:vfs_write'] }, FIX],
    ['reject', 'ambiguous symbol show', TWINS, desired('fix', ['show'])],
    [
      'reject',
      'untraceable function vfs_write',
      { functions: { vmlinux: [{ name: 'vfs_write', notrace: true }] } },
      FIX,
    ],
    [
      'reject',
      'tracing conflict on vfs_write',
      { probes: [{ kind: 'ipmodify', in: 'vmlinux:vfs_write' }] },
      FIX,
    ],
    ['reject', 'ftrace is disabled', { ftrace: false }, FIX],
    ['reject', 'unsigned module', { enforceSignatures: true }, FIX],
    ['reject', 'no livepatch support', { livepatch: false }, FIX],
    ['reject', 'the module name ext4 is taken', {}, { ...FIX, module: 'ext4' }],
  ])('%s: %s, on %j', async (verdict, cause, spec, patch) => {
    const staged = node(spec);
    expect(await staged.forecast(patch)).toMatchObject({
      verdict,
      cause,
      needsSignal: cause.includes('signal'),
    });
    expect(await staged.outcome(patch)).toBe(verdict);
  });

  test.each([
    ["in an earlier patch's code", 'vmlinux:vfs_write', true, 'stall'],
    ['in what a replace drops', 'vmlinux:do_mmap', true, 'stall'],
    ['in what a stacked patch leaves alone', 'vmlinux:do_mmap', false, 'ready'],
  ])('with a thread %s', async (_, inside, replace, verdict) => {
    const staged = node();
    await staged.apply(desired('old', ['vfs_write', 'do_mmap']));
    staged.park(inside);
    const forecast = await staged.forecast({ ...FIX, replace });
    expect(forecast.verdict).toBe(verdict);
    expect(forecast.blockers.map((blocker) => `vmlinux:${blocker.function}`)).toEqual(
      verdict === 'stall' ? [inside] : [],
    );
    expect(await staged.outcome({ ...FIX, replace })).toBe(verdict);
  });

  test('over a system state that the patch drops, or while another transition is open', async () => {
    const staged = node({ tasks: [FLUSHER] });
    await staged.apply(desired('old', ['do_mmap'], { states: [{ id: 1, version: 1 }] }));
    expect(await staged.forecast()).toMatchObject({ verdict: 'reject', cause: 'incompatible system state' });
    await staged.apply(desired('stuck', ['vfs_write'], { replace: false }));
    const stacked = desired('next', ['vfs_read'], { replace: false });
    expect(await staged.forecast(stacked)).toMatchObject({
      verdict: 'reject',
      cause: 'stuck is in transition',
    });
    expect(await staged.outcome(stacked)).toBe('reject');
  });

  test('for a kthread that moves between two patched functions and never sleeps outside them', async () => {
    const staged = node({ workload: 'none' });
    const names = ['vfs_write', 'vfs_read'];
    const rounds = [names.map((name) => call(`vmlinux:${name}`, [wait('uninterruptible', 400)]))];
    staged.machine.kernel.scheduler.spawn({ comm: 'mover', kind: 'kthread', workload: { rounds } });
    const both = desired('fix', names);
    expect([(await staged.forecast(both)).verdict, await staged.outcome(both)]).toEqual(['stall', 'stall']);
  });

  test('for a user task that is always inside, but returns to user space between calls', async () => {
    const staged = node({ workload: 'none' });
    const rounds = [[call('vmlinux:vfs_write', [wait('uninterruptible', 40)])]];
    staged.machine.kernel.scheduler.spawn({
      comm: 'dd',
      kind: 'user',
      workload: { rounds, userMs: [0.3, 0.3] },
    });
    expect([(await staged.forecast()).verdict, await staged.outcome()]).toEqual(['ready', 'ready']);
  });
});

test('a stall names its threads, with stacks in which the function is marked', async () => {
  const { blockers, blockerCount } = await node({ workload: 'none', tasks: [FLUSHER] }).forecast();
  expect(blockerCount).toBe(1);
  expect(blockers).toMatchObject([
    { pid: 1, comm: 'jbd2/vda1-8', kthread: true, state: 'D', function: 'vfs_write' },
  ]);
  expect(blockers[0]!.stack[blockers[0]!.frame!]).toMatch(/^vfs_write\+/);
});

test('dormant objects are listed, with a warning for a module that would be refused later', async () => {
  const staged = node({ modules: [] });
  const forecast = await staged.forecast(
    desired('fix', ['ext4:ext4_sync_file', 'xfs:absent', 'zfs:arc_read']),
  );
  expect(forecast).toMatchObject({ verdict: 'ready', dormant: ['ext4', 'xfs', 'zfs'] });
  expect(forecast.warnings).toEqual([
    'The kernel would refuse to load xfs later: missing symbol absent.',
    expect.stringMatching(/^zfs .* unchecked/),
  ]);
});

test("what the agent itself would do counts: a patch in force, a stale module, someone else's patch, no build", async () => {
  const staged = node();
  await staged.apply(FIX);
  expect((await staged.forecast()).cause).toBe('already in force');
  await staged.apply(desired('next', ['vfs_read']));
  expect((await staged.forecast()).verdict).toBe('ready');
  expect(await node({ foreignPatches: [VENDOR] }).forecast()).toMatchObject({
    verdict: 'reject',
    cause: 'foreign patch vendor',
  });
  const host = Object.assign(Object.create(staged.machine.host), { kind: 'linux' });
  expect(await staged.forecast(FIX, { host })).toMatchObject({ verdict: 'reject', cause: 'no build' });
});

test('a forecast changes nothing', async () => {
  const staged = node({ tasks: [FLUSHER] });
  const { host } = staged.machine;
  const changes = (['write', 'load', 'unload', 'signal'] as const).map((method) => vi.spyOn(host, method));
  expect((await staged.forecast()).verdict).toBe('stall');
  expect(changes.flatMap((spy) => spy.mock.calls)).toEqual([]);
  expect(await host.readLog(-1)).toEqual([]);
});

describe('it never guesses ready', () => {
  test("when the patch's functions are not known, or the forecast is broken off", async () => {
    expect((await node().forecast({ ...FIX, objects: null })).verdict).toBe('unknown');
    expect((await node().forecast(FIX, { signal: AbortSignal.abort() })).verdict).toBe('unknown');
  });

  test.each(
    ['/stack', 'kallsyms', 'available_filter_functions', 'enabled_functions', 'ftrace_enabled'].flatMap(
      (file) => [
        [file, 'EACCES'],
        [file, 'ENOENT'],
      ],
    ),
  )('when %s gives %s', async (file, errno) => {
    const staged = node();
    const host = staged.showing((path, text) => {
      if (path.endsWith(file)) throw new HostError(errno, path);
      return text;
    });
    expect((await staged.forecast(FIX, { host })).verdict).toBe('unknown');
  });

  test.each([
    ['a thread is in one of two namesakes', { ...TWINS, tasks: [{ ...FLUSHER, in: 'vmlinux:show' }] }],
    ['a probe is on one of two namesakes', { ...TWINS, probes: [{ kind: 'ipmodify', in: 'vmlinux:show' }] }],
    [
      'one of two namesakes is untraceable',
      { functions: { vmlinux: ['show', { name: 'show', notrace: true }] } },
    ],
    ["a foreign patch's system states cannot be seen", { ...TWINS, foreignPatches: [VENDOR] }],
  ])('when %s', async (_, spec) => {
    expect((await node(spec).forecast(SECOND_TWIN, { replaceForeign: true })).verdict).toBe('unknown');
  });

  test('when a kthread never leaves its CPU', async () => {
    const staged = node();
    staged.machine.kernel.scheduler.spawn({
      comm: 'spin',
      kind: 'kthread',
      workload: { rounds: [[hold('running')]] },
    });
    expect(await staged.forecast()).toMatchObject({ verdict: 'unknown', cause: 'spin always running' });
  });

  test("when a frame of an earlier patch's code has a name that says nothing, unless all of that code goes", async () => {
    const staged = node();
    await staged.apply(desired('old', ['vfs_write', 'do_mmap']));
    staged.park('vmlinux:do_mmap');
    const host = staged.showing((_, text) => text.replaceAll('livepatch_do_mmap', 'fixed'));
    expect((await staged.forecast({ ...FIX, replace: false }, { host })).verdict).toBe('unknown');
    expect(await staged.forecast(FIX, { host })).toMatchObject({
      verdict: 'stall',
      cause: 'sleeper in fixed',
    });
  });

  test("when the function is one of the scheduler's, which stacks leave out", async () => {
    const staged = node();
    const bounds = 'ffffffff81000000 T __sched_text_start\nffffffff82000000 T __sched_text_end\n';
    const host = staged.showing((path, text) => (path === '/proc/kallsyms' ? text + bounds : text));
    expect((await staged.forecast(FIX, { host })).cause).toBe('vfs_write is hidden in stacks');
  });

  test('when the kernel prints the function under another of its names', async () => {
    const staged = node({ tasks: [FLUSHER] });
    const host = staged.showing((path, text) =>
      path === '/proc/kallsyms' ? text.replace(/^(\w+) t vfs_write$/m, '$&\n$1 T alias') : text,
    );
    expect(await staged.forecast(desired('fix', ['alias']), { host })).toMatchObject({
      verdict: 'stall',
      cause: 'jbd2 in alias',
    });
  });

  test('when sampling takes too long', async () => {
    const staged = node();
    const host = staged.showing((_, text) => (void staged.clock.sleep(SAMPLING.deadlineMs / 10), text));
    expect((await staged.forecast(FIX, { host })).cause).toBe('sampling took too long');
  });
});

test('on 20,000 blocked threads, reads and the answer are bounded, and the count is true', async () => {
  const threads = 20_000;
  const staged = node({ workload: 'none', tasks: [{ ...FLUSHER, count: threads }] });
  let reads = 0;
  const forecast = await staged.forecast(FIX, { host: staged.showing((_, text) => (reads++, text)) });
  expect([forecast.verdict, forecast.blockerCount, forecast.blockers.length]).toEqual([
    'stall',
    threads,
    LIMITS.blockers,
  ]);
  expect(reads).toBeLessThan(
    2 * (SAMPLING.fullSamples * threads + SAMPLING.followUps * SAMPLING.followed) + 20,
  );
});
