import { describe, expect, test, vi } from 'vitest';
import { DEFAULT_FUNCTIONS } from '../../agent/kernel/default-functions.js';
import { LOG_RECORDS } from '../../agent/kernel/log.js';
import { FleetFile } from '../../protocol/fleet-file.js';
import { desired, stagedMachine } from './staged-machine.js';

const FIX = desired('fix', ['vfs_write']);
const FLUSHER = { comm: 'flush (a) b', kind: 'kthread', in: 'vmlinux:vfs_write' };
const errnoOf = (promise: Promise<unknown>) =>
  promise.then(
    () => 'ok',
    ({ errno }) => errno,
  );

describe('the default kernel', () => {
  const everything = Object.entries(DEFAULT_FUNCTIONS).flatMap(([object, all]) =>
    all.map(({ name }) => `${object}:${name}`),
  );

  test('completes a patch of all its functions within 2 s, and its removal, for every seed tried', async () => {
    const patch = desired('all', everything);
    const seconds = new Set<number>();
    for (let seed = 0; seed < 200; seed++) {
      const { machine, clock, load, awaitTransition } = stagedMachine({}, seed);
      await clock.sleep(seed ** 3);
      await load(patch);
      seconds.add(await awaitTransition());
      await machine.host.write('/sys/kernel/livepatch/all/enabled', '0');
      seconds.add(await awaitTransition());
    }
    expect(Math.max(...seconds)).toBeLessThanOrEqual(2);
  });

  test('is deterministic from its seed', async () => {
    const history = async (seed: number) => {
      const { machine, clock, load } = stagedMachine({ workload: 'busy' }, seed);
      await clock.sleep(12_345);
      await load(FIX);
      await clock.sleep(500);
      machine.kernel.scheduler.catchUpAll();
      return [...machine.kernel.scheduler.tasks.values()].map(({ pid, patchState, untilMs }) => [
        pid,
        patchState,
        untilMs,
      ]);
    };
    expect(await history(7)).toEqual(await history(7));
    expect(await history(7)).not.toEqual(await history(8));
  });

  test('uses no timer, does nothing while idle, and catches up on a year in bounded work, stalled or not', async () => {
    vi.useFakeTimers();
    const { machine, clock, load } = stagedMachine({ tasks: [FLUSHER] });
    const draws = vi.spyOn(machine.kernel.random, 'fraction');
    await clock.sleep(365 * 86_400_000);
    await machine.host.list('/sys/kernel/livepatch');
    expect(draws).not.toHaveBeenCalled();
    await load(FIX);
    expect(draws.mock.calls.length).toBeLessThan(500);
    await clock.sleep(365 * 86_400_000);
    expect(machine.kernel.livepatch.transition?.tries).toBe(365 * 86_400 + 1);
    expect(draws.mock.calls.length).toBeLessThan(50_000);
    expect(vi.getTimerCount()).toBe(0);
    vi.useRealTimers();
  });
});

describe('files', () => {
  test('sysfs shows enabled, transition, replace, patched and function folders, and force cannot be read', async () => {
    const { machine, load } = stagedMachine({ tasks: [FLUSHER] });
    await load(FIX);
    const read = (file: string) => machine.host.read(`/sys/kernel/livepatch/fix/${file}`);
    expect(await Promise.all(['enabled', 'transition', 'replace', 'vmlinux/patched'].map(read))).toEqual(
      Array(4).fill('1\n'),
    );
    expect(await machine.host.list('/sys/kernel/livepatch/fix/vmlinux')).toContainEqual({
      name: 'vfs_write,1',
      directory: true,
    });
    const errnos = await Promise.all(['force', 'vmlinux', 'constructor'].map((file) => errnoOf(read(file))));
    expect(errnos).toEqual(['EACCES', 'EISDIR', 'ENOENT']);
  });

  test("/proc shows each thread's patch_state, stat and stack", async () => {
    const { machine, load } = stagedMachine({ workload: 'none', tasks: [FLUSHER] });
    await load(FIX);
    for (const folder of ['/proc/1', '/proc/1/task/1']) {
      expect(await machine.host.read(`${folder}/patch_state`)).toBe('0\n');
      expect(await machine.host.read(`${folder}/stat`)).toMatch(
        /^1 \(flush \(a\) b\) D( -?\d+){5} 2129984( \d+){43}\n$/,
      );
      expect(await machine.host.read(`${folder}/stack`)).toMatch(
        /^\[<0>\] vfs_write\+0x15\/0x100\n\[<0>\] kthread\+/,
      );
    }
  });

  test('a second thread is listed under its process only, and SIGSTOP stops both', async () => {
    const { machine, clock } = stagedMachine();
    const { pid, tgid } = [...machine.kernel.scheduler.tasks.values()].find(
      (task) => task.pid !== task.tgid,
    )!;
    const names = async (path: string) => (await machine.host.list(path)).map(({ name }) => Number(name));
    expect(await names('/proc')).not.toContain(pid);
    expect(await names(`/proc/${tgid}/task`)).toEqual([tgid, pid]);
    await machine.host.signal(tgid, 'SIGSTOP');
    await clock.sleep(1000);
    expect(await machine.host.read(`/proc/${pid}/stat`)).toContain(') T ');
    expect(await errnoOf(machine.host.signal(9999, 'SIGCONT'))).toBe('ESRCH');
  });

  test("/proc/kallsyms and ftrace's lists have Linux's formats", async () => {
    const { machine, load } = stagedMachine({ probes: [{ kind: 'ipmodify', in: 'xfs:xfs_file_read_iter' }] });
    await load(FIX);
    expect(await machine.host.read('/proc/kallsyms')).toMatch(
      /^ffffffff\w{8} t livepatch_vfs_write\t\[fix\]$/m,
    );
    expect(await machine.host.read('/sys/kernel/tracing/available_filter_functions')).toContain(
      '\nnft_do_chain [nf_tables]\n',
    );
    expect((await machine.host.read('/sys/kernel/tracing/enabled_functions')).replace(/ +\t.*/g, '')).toBe(
      'vfs_write (1)   I\nxfs_file_read_iter [xfs] (1) R I\n',
    );
  });

  test('the kernel log leaves out pr_debug lines, and is a ring', async () => {
    const { machine, load } = stagedMachine({ workload: 'none' });
    await load(FIX);
    expect((await machine.host.readLog(0)).map(({ message }) => message)).toEqual([
      "livepatch: enabling patch 'fix'",
      "livepatch: 'fix': starting patching transition",
      "livepatch: 'fix': patching complete",
    ]);
    for (let line = 0; line < LOG_RECORDS; line++) machine.kernel.log.print('info', 'noise');
    const [gap, ...records] = await machine.host.readLog(-1);
    expect(gap).toMatchObject({ seq: 3, lost: 4 });
    expect([records.length, records[0]!.seq]).toEqual([LOG_RECORDS, 4]);
  });
});

describe('fleet files', () => {
  test('set the release, architecture, modules and functions', async () => {
    const spec = {
      release: '5.14.0-1.el9',
      arch: 's390x',
      modules: ['xfs', 'zfs'],
      functions: { zfs: ['arc_read'] },
    };
    const { machine, load } = stagedMachine({ ...spec, without: ['vmlinux:vfs_write'] });
    expect(machine.host).toMatchObject({ kind: 'in-process', release: spec.release, arch: 's390x' });
    expect((await machine.host.read('/proc/modules')).match(/^\w+/gm)).toEqual(['zfs', 'xfs']);
    expect([await errnoOf(load(FIX)), await errnoOf(load(desired('arc', ['zfs:arc_read'])))]).toEqual([
      'EINVAL',
      'ok',
    ]);
  });

  test.each([
    [{ tasks: [{ ...FLUSHER, for: '30s' }] }, 20],
    [{ tasks: [{ ...FLUSHER, for: '30s', since: 'load' }] }, 30],
    [{ tasks: [FLUSHER] }, Infinity],
    [{ reliableStacks: false }, Infinity],
  ])('%j stalls a patch loaded 10 s after boot for %d s', async (spec, seconds) => {
    const { clock, load, awaitTransition } = stagedMachine(spec);
    await clock.sleep(10_000);
    await load(FIX);
    expect(await awaitTransition(100)).toBe(seconds);
  });

  test.each([
    [{ livepatch: false }, 'ENOEXEC'],
    [{ ftrace: false }, 'EBUSY'],
    [{ enforceSignatures: true }, 'EKEYREJECTED'],
    [{ probes: [{ kind: 'ipmodify', in: 'vmlinux:vfs_write' }] }, 'EBUSY'],
    [{ probes: [{ kind: 'return', in: 'vmlinux:vfs_write' }] }, 'ok'],
    [{ probes: [{ kind: 'return', in: 'vmlinux:vfs_write' }], kretprobesConflict: true }, 'EBUSY'],
    [{ functions: { vmlinux: [{ name: 'vfs_write', notrace: true }] } }, 'EINVAL'],
    [{ foreignPatches: [{ module: 'vendor', states: [{ id: 1, version: 1 }], objects: [] }] }, 'EINVAL'],
  ])('%j answers a load with %s', async (spec, errno) => {
    expect(await errnoOf(stagedMachine(spec).load(FIX))).toBe(errno);
  });

  test.each([
    ['warnOn', /^WARNING: .* livepatch_vfs_write\+.* \[fix\]$/m, 512],
    ['oopsOn', /^BUG: /m, 128],
  ])('%s logs after the named patch only, and taints the kernel', async (fault, line, taint) => {
    const { machine, load, awaitTransition } = stagedMachine({ [fault]: ['fix'] });
    const tainted = async () => Number(await machine.host.read('/proc/sys/kernel/tainted')) & taint;
    await load(desired('harmless', ['vfs_read']));
    await awaitTransition();
    expect(await tainted()).toBe(0);
    await load(FIX);
    expect((await machine.host.readLog(-1)).map(({ message }) => message).join('\n')).toMatch(line);
    expect(await tainted()).toBe(taint);
  });

  test.each([
    ['panicOn', 'crash'],
    ['hangOn', 'hang'],
  ])('%s kills the boot just after the load, and the next boot is clean', async (fault, event) => {
    const { machine, load } = stagedMachine({ [fault]: ['fix'] });
    const events: string[] = [];
    machine.onCrash((patch) => events.push(`crash ${patch}`));
    machine.onHang((patch) => events.push(`hang ${patch}`));
    const first = machine.host;
    await load(FIX);
    expect(events).toEqual([`${event} fix`]);
    machine.reboot();
    expect(await errnoOf(first.read('/proc/cmdline'))).toBe('EHOSTDOWN');
    expect(await machine.host.list('/sys/kernel/livepatch')).toEqual([]);
  });

  test('boot ids differ between boots, and between machines with one seed', async () => {
    const [{ machine }, other] = [stagedMachine(), stagedMachine()];
    const bootId = ({ host }: typeof machine) => host.read('/proc/sys/kernel/random/boot_id');
    const ids = [await bootId(machine), await bootId(other.machine)];
    machine.reboot();
    expect(new Set([...ids, await bootId(machine)]).size).toBe(3);
  });

  test.each([
    [{ count: 1, panicsOn: [] }, 'groups.0'],
    [{ count: 1, tasks: [{ comm: 'a', in: 'vfs_write' }] }, 'groups.0.tasks.0.in'],
    [{ count: 1, tasks: [{ ...FLUSHER, for: 'long' }] }, 'groups.0.tasks.0.for'],
    [{ count: 1, tasks: Array(2).fill({ ...FLUSHER, count: 30_000 }) }, 'groups.0.tasks'],
    [{ count: 0 }, 'groups'],
  ])('%j is refused at %s', (group, path) => {
    expect(FleetFile.safeParse({ groups: [group] }).error?.issues[0]?.path.join('.')).toBe(path);
  });
});
