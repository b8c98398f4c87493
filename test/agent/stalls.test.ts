import { describe, expect, it } from 'vitest';
import type { Host } from '../../agent/host/host.js';
import type { InProcessMachine } from '../../agent/host/in-process-machine.js';
import { parkedIn } from '../../agent/kernel/workloads.js';
import { functionRef } from '../../protocol/catalogue.js';
import { LIMITS } from '../../protocol/limits.js';
import { MINUTE, patch, rig } from './rig.js';

const A = patch('a', ['vfs_write', 'pipe_write']);
const B = patch('b', ['vfs_write']);
const flusher = (more = {}) => ({
  tasks: [{ comm: 'a) (b c', kind: 'kthread', in: 'vmlinux:vfs_write', ...more }],
});

function park(machine: InProcessMachine, func: string) {
  const workload = parkedIn(functionRef(`vmlinux:${func}`), 'uninterruptible');
  const task = machine.kernel.scheduler.spawn({ comm: 'sleeper', kind: 'kthread', workload });
  return () => machine.kernel.scheduler.release(task);
}

describe('a stalled transition', () => {
  it('has its blocker named within 5 seconds, in reports that then stay equal', async () => {
    const { order, server, until, clock } = await rig(flusher());
    order([A]);
    await until(() => server.report.transition, 5000);
    const { transition } = server.report;
    expect(transition).toMatchObject({ stalled: true, blockerCount: 1, switched: transition!.tasks - 1 });
    const [blocker] = transition!.blockers;
    expect(blocker).toMatchObject({
      comm: 'a) (b c',
      kthread: true,
      state: 'D',
      patchState: 0,
      function: 'vfs_write',
    });
    expect(blocker!.stack[blocker!.frame!]).toMatch(/^vfs_write\+/);
    const sent = server.reports.length;
    await clock.advance(50_000);
    expect(server.reports).toHaveLength(sent);
  });

  it('has a bounded list of blockers, and their true count', async () => {
    const { order, server, stalled } = await rig(flusher({ count: 500 }));
    order([A]);
    await stalled();
    expect(server.report.transition!.blockers).toHaveLength(LIMITS.blockers);
    expect(server.report.transition!.blockerCount).toBe(500);
  });

  it('on 20,000 threads does not hold up the sync while it is scanned', async () => {
    let reads = 0;
    const alter = (host: Host): Partial<Host> => ({
      read: (path) =>
        ++reads % 1000 === 0 ? clock.sleep(1000).then(() => host.read(path)) : host.read(path),
    });
    const { order, server, stalled, clock } = await rig(flusher({ count: 20_000 }), { alter });
    order([A]);
    await stalled();
    expect(server.report.transition!.blockerCount).toBe(20_000);
    expect(clock.now()).toBeGreaterThan(20_000);
    expect(server.requests.length).toBeGreaterThan(clock.now() / 5000);
  });

  it.each([
    ["an earlier patch's code", 'vfs_write'],
    ['a function that the replace drops', 'pipe_write'],
  ])('names a thread in %s by the original function', async (_, func) => {
    const { run, order, server, machine, stalled } = await rig();
    await run([A]);
    park(machine, func);
    order([B]);
    await stalled();
    const [blocker] = server.report.transition!.blockers;
    expect(blocker!.function).toBe(func);
    expect(blocker!.stack[blocker!.frame!]).toContain('[a]');
  });

  it('is reversed at the deadline and retried with backoff, until the retries are used up', async () => {
    const { run, server, node, patchModules } = await rig(flusher());
    expect(await run([A], { retries: 2 })).toBe('stalled');
    expect(server.report.order).toMatchObject({
      attempts: 3,
      failure: { message: expect.stringContaining('in vfs_write') },
    });
    const times = node.history.map(({ timeMs }) => timeMs);
    expect(node.history.map(({ event }) => event).join()).toBe('load,reversed,load,reversed,load,reversed');
    expect(times[1]! - times[0]!).toBeGreaterThanOrEqual(MINUTE);
    expect(times[2]! - times[1]!).toBeGreaterThanOrEqual(15_000);
    expect(times[4]! - times[3]!).toBeGreaterThanOrEqual(30_000);
    expect(patchModules()).toEqual([]);
  });

  it('completes on a retry once the blocker has left', async () => {
    const { run, server } = await rig(flusher({ for: '70s' }));
    expect(await run([A], { retries: 1 })).toBe('converged');
    expect(server.report.order!.attempts).toBe(2);
  });

  it('is left open by onStall: wait', async () => {
    const { run, server } = await rig(flusher({ for: '8m' }));
    expect(await run([A], { onStall: 'wait' })).toBe('converged');
    expect(server.report.order!.attempts).toBe(1);
  });

  it('fails, and says so, when the reversal stalls too', async () => {
    const { order, machine, stalled, outcome, server } = await rig(flusher());
    order([A], { retries: 2 });
    await stalled();
    const { scheduler } = machine.kernel;
    const parent = [...scheduler.tasks.values()].find(({ pending }) => pending)!;
    const workload = parkedIn(functionRef('vmlinux:pipe_write'), 'uninterruptible');
    scheduler.spawn({ comm: 'newcomer', kind: 'kthread', workload });
    expect(parent.patchState).toBe(0);
    expect(await outcome()).toBe('stalled');
    expect(server.report.order!.failure!.message).toMatch(/reversal stalled too, on newcomer in pipe_write/);
    expect(server.report.transition!.direction).toBe('unpatching');
  });

  it('keeps its deadline and its retries while the server is away', async () => {
    const { order, server, stalled, clock, events, outcome } = await rig(flusher());
    order([A], { retries: 1 });
    await stalled();
    server.goAway();
    await clock.advance(5 * MINUTE);
    expect(events()).toEqual(['load a', 'reversed a', 'load a', 'reversed a']);
    server.comeBack();
    expect(await outcome()).toBe('stalled');
  });

  it('counts no paused time against the deadline, and keeps the deadline when stopped', async () => {
    const { order, setMode, stalled, clock, events } = await rig(flusher());
    order([A], { retries: 5 });
    await stalled();
    setMode('pause');
    await clock.advance(10 * MINUTE);
    setMode('stop');
    await clock.advance(50_000);
    expect(events()).toEqual(['load a']);
    await clock.advance(10 * MINUTE);
    expect(events()).toEqual(['load a', 'reversed a']);
  });

  it('is resumed by a new agent after a kill, with no second load and the same deadline', async () => {
    const { order, stalled, clock, node, outcome, events } = await rig(flusher());
    order([A]);
    await stalled();
    node.kill();
    await clock.advance(40_000);
    await node.start();
    expect(await outcome()).toBe('stalled');
    expect(events()).toEqual(['load a', 'reversed a']);
    expect(node.history[1]!.timeMs - node.history[0]!.timeMs).toBeLessThan(MINUTE + 3000);
  });

  it('is turned round at once by an order that no longer wants the patch', async () => {
    const { run, order, machine, stalled, inForce, events, clock } = await rig();
    await run([A]);
    park(machine, 'vfs_write');
    order([B]);
    await stalled();
    const asked = clock.now();
    expect(await run([A])).toBe('converged');
    expect(clock.now() - asked).toBeLessThan(10_000);
    expect([inForce(), events().slice(2)]).toEqual([['a'], ['load b', 'reversed b']]);
  });

  it('is reversed when it is a disable too, so that the node stays protected and says so', async () => {
    const { run, machine, inForce, server } = await rig();
    await run([A]);
    park(machine, 'vfs_write');
    expect(await run([])).toBe('stalled');
    expect(server.report.order!.failure!.message).toContain('stays in force');
    expect(inForce()).toEqual(['a']);
  });

  it('puts the older patch back if the replace completed in the instant before its reversal', async () => {
    let release = () => {};
    const alter = (host: Host): Partial<Host> => ({
      async write(path, text) {
        release();
        await clock.sleep(1500);
        return host.write(path, text);
      },
    });
    const { run, machine, clock, until, inForce } = await rig({}, { alter });
    await run([A]);
    release = park(machine, 'vfs_write');
    expect(await run([B])).toBe('stalled');
    await until(() => inForce().join() === 'a');
  });

  it('gets the fake signal from the agent where the kernel has a `signal` file', async () => {
    const writes: string[] = [];
    const alter = (host: Host): Partial<Host> => ({
      list: async (path) => [
        ...(await host.list(path)),
        ...(path.endsWith('/a') ? [{ name: 'signal', directory: false }] : []),
      ],
      write: async (path) => void writes.push(path),
    });
    const { order, clock } = await rig(flusher(), { alter });
    order([A]);
    await clock.advance(20_000);
    expect(writes).toEqual(['/sys/kernel/livepatch/a/signal']);
  });
});

describe("an operator's action", () => {
  it('reverse fails the order for good', async () => {
    const { order, stalled, act, outcome, clock, events } = await rig(flusher());
    order([A], { retries: 3 });
    await stalled();
    expect((await act('reverse')).ok).toBe(true);
    expect(await outcome()).toBe('reversed');
    await clock.advance(10 * MINUTE);
    expect(events()).toEqual(['load a', 'reversed a']);
  });

  it('is also seen when it was done by hand on the node', async () => {
    const { order, stalled, machine, outcome } = await rig(flusher());
    order([A], { retries: 3 });
    await stalled();
    await machine.host.write('/sys/kernel/livepatch/a/enabled', '0');
    expect(await outcome()).toBe('reversed');
  });

  it('signal moves a user task before the fake signal would, and spares kthreads', async () => {
    const user = await rig(flusher({ kind: 'user', sleep: 'interruptible' }));
    user.order([A]);
    await user.stalled();
    expect((await user.act('signal')).message).toContain('1 process');
    expect(await user.outcome()).toBe('converged');
    expect(user.clock.now()).toBeLessThan(10_000);

    const kthread = await rig(flusher());
    kthread.order([A]);
    await kthread.stalled();
    expect((await kthread.act('signal')).ok).toBe(false);
  });

  it.each([
    ['foreground', 70, false],
    ['background', 60, true],
  ])("signal and a terminal's %s job", async (_, terminalGroup, signalled) => {
    const signals: string[] = [];
    const alter = (host: Host): Partial<Host> => ({
      read: async (path) =>
        (await host.read(path)).replace('(cat) S 0 0 0 0 -1', `(cat) S 60 70 60 34816 ${terminalGroup}`),
      signal: (pid, signal) => (signals.push(signal), host.signal(pid, signal)),
    });
    const { order, stalled, act } = await rig(
      flusher({ comm: 'cat', kind: 'user', sleep: 'interruptible' }),
      { alter },
    );
    order([A]);
    await stalled();
    const { ok, message } = await act('signal');
    expect(ok).toBe(signalled);
    expect(signals).toEqual(signalled ? ['SIGSTOP', 'SIGCONT'] : []);
    expect(/foreground.*: cat \(pid \d+\)\.$/.test(message)).toBe(!signalled);
  });

  it('force marks the node, which loads nothing more until it has rebooted', async () => {
    const { run, order, machine, stalled, act, outcome, server, node, until, inForce } = await rig();
    await run([A]);
    park(machine, 'vfs_write');
    order([B]);
    await stalled();
    await act('force');
    expect(await outcome()).toBe('converged');
    expect(server.report.needsReboot).toBe(true);
    expect(await run([A])).toBe('pinned-module');
    expect(await run([patch('c')])).toBe('needs-reboot');
    expect(inForce()).toEqual(['b']);
    await node.reboot();
    await until(() => !server.report.needsReboot);
    expect(await run([patch('c')])).toBe('converged');
  });

  it('is void for another boot or direction, and an unknown one is answered', async () => {
    const { order, stalled, act, server, until } = await rig(flusher());
    order([A]);
    await stalled();
    expect(await act('explode')).toMatchObject({ ok: false });
    for (const wrong of [{ bootId: 'earlier' }, { direction: 'unpatching' as const }]) {
      const action = { ...server.desired.action!, id: crypto.randomUUID(), kind: 'force', ...wrong };
      server.change({ action });
      await until(() => server.report.action?.id === action.id);
      expect(server.report).toMatchObject({
        action: { ok: false },
        needsReboot: false,
        transition: { stalled: true },
      });
      server.desired.action = { ...action, bootId: server.report.bootId };
    }
  });
});

describe('a restarted agent whose retry is due', () => {
  async function stoppedBeforeRetry() {
    const staged = await rig(flusher({ for: '70s' }));
    staged.order([A], { retries: 1 });
    await staged.until(() => staged.events().includes('reversed a'));
    await staged.node.stop();
    await staged.clock.advance(MINUTE);
    return staged;
  }

  it('loads nothing before its first sync, which may stop the order', async () => {
    const { setMode, node, clock, events } = await stoppedBeforeRetry();
    setMode('stop');
    await node.start();
    await clock.advance(MINUTE);
    expect(events()).toEqual(['load a', 'reversed a']);
  });

  it.each([true, false])('goes on after that sync (answered: %s)', async (answered) => {
    const { server, node, clock, enabled } = await stoppedBeforeRetry();
    if (!answered) server.goAway();
    await node.start();
    await clock.advance(5000);
    expect(await enabled()).toEqual(['a']);
  });
});

describe("a process's worker thread, which never returns to user space,", () => {
  it.each([
    ['6.12.0', 0x10, true],
    ['6.12.0', 0x4000, true],
    ['6.1.0', 0x4000, true],
    ['5.15.0', 0x10, true],
    ['5.15.0', 0x4000, false],
    ['4.18.0', 0x10, false],
  ])('on %s with flag %d counts as a kthread: %s', async (release, flag, kthread) => {
    const user = 0x40_0100;
    const alter = (host: Host): Partial<Host> => ({
      read: async (path) => (await host.read(path)).replace(` -1 ${user}`, ` -1 ${user | flag}`),
    });
    const spec = { release, ...flusher({ kind: 'user', sleep: 'interruptible' }) };
    const { order, stalled, act, server, clock } = await rig(spec, { alter });
    server.change({ forecasts: [{ id: crypto.randomUUID(), patch: A, replaceForeign: false }] });
    await clock.advance(10_000);
    expect(server.report.forecasts[0]!.verdict).toBe(kthread ? 'stall' : 'ready');
    order([A]);
    await stalled();
    expect((await act('signal')).ok).toBe(!kthread);
  });
});

describe('a new order that wants a patch on its way out', () => {
  it.each(['withdrawn', 'loads-disabled', 'converged'])(
    'turns it round only if it may load: %s',
    async (code) => {
      let reason: string | null = null;
      const controls = { loadsDisabled: async () => reason, takeLifts: async () => [] };
      const { run, order, machine, stalled, server, enabled } = await rig({}, { controls });
      await run([A]);
      park(machine, 'vfs_write');
      order([]);
      await stalled();
      if (code === 'withdrawn') server.change({ withdrawn: ['a'] });
      if (code === 'loads-disabled') reason = 'a file says so';
      expect(await run([A])).toBe(code);
      expect(await enabled()).toEqual(code === 'converged' ? ['a'] : []);
    },
  );
});
