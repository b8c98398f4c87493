import { describe, expect, test } from 'vitest';
import { call, hold, PATCH_POINT, wait } from '../../agent/kernel/code.js';
import { TICK_MS } from '../../agent/kernel/scheduler.js';
import { FOR_GOOD, outcome, smallKernel } from './small-kernel.js';

const inLeaf = (...path: Parameters<typeof call>[1] & object) => call('vmlinux:leaf', path);
const COMPUTING = { workload: { rounds: [[]], userMs: [1e9, 1e9] as const } };

describe('consistency, task by task', () => {
  test('patch_state goes from -1 through 0 and 1 back to -1, and the pending flag marks who is left', () => {
    const { park, load, scheduler, pass } = smallKernel();
    const [inside, outside] = [park('leaf'), park('other')];
    const states = () => [inside, outside].map(({ patchState, pending }) => `${patchState} ${pending}`);
    expect(states()).toEqual(['-1 false', '-1 false']);
    load('lp', ['leaf']);
    expect(states()).toEqual(['0 true', '1 false']);
    scheduler.release(inside);
    pass(1000);
    expect(states()).toEqual(['-1 false', '-1 false']);
  });

  test('the stack check of a sleeping task is retried every second', () => {
    const { park, load, scheduler, pass, open } = smallKernel();
    scheduler.release(park('leaf'), 2100);
    load('lp', ['leaf']);
    pass(2999);
    expect(open()).toBe(true);
    pass(1);
    expect(open()).toBe(false);
  });

  test('running tasks and unreliable stacks are passed over, and the core says why for each task', () => {
    const { run, park, load, pass, why, scheduler } = smallKernel();
    const running = run('kthread', [hold('running')]);
    const unreliable = run('kthread', FOR_GOOD, { reliableStack: false });
    const deep = run('kthread', [call('vmlinux:outer')]);
    const leaving = park('outer');
    load('lp', ['outer']);
    pass(60_500);
    scheduler.release(leaving);
    expect([running, unreliable, deep, leaving].map(why)).toMatchObject([
      { kind: 'running' },
      { kind: 'unreliable-stack' },
      { kind: 'in-function', func: { name: 'outer' }, frame: 1 },
      { kind: 'awaits-retry' },
    ]);
  });

  test('an I/O-bound task switches on return from a system call, though no stack check ever clears it', () => {
    const { run, load, pass, park } = smallKernel();
    park('leaf');
    const task = run('user', [inLeaf(wait('uninterruptible', 300))]);
    load('lp', ['leaf']);
    pass(299);
    expect(task.patchState).toBe(0);
    pass(1);
    expect(task.patchState).toBe(1);
  });

  test('a CPU-bound task switches on return from the timer interrupt, or from any other', () => {
    const { run, load, pass, scheduler, ref } = smallKernel();
    const [first, second] = [run('user', [], COMPUTING), run('user', [], COMPUTING)];
    load('lp', ['leaf']);
    scheduler.interrupt(first, ref('other'));
    expect([first.patchState, second.patchState]).toEqual([1, 0]);
    pass(TICK_MS);
    expect(second.patchState).toBe(1);
  });

  test('an idle task switches in the idle loop, and holds the transition until then', () => {
    const { run, load, pass, open, list } = smallKernel();
    const idle = run('idle', [wait('running', 1500), PATCH_POINT]);
    load('lp', ['leaf']);
    pass(1499);
    expect([idle.patchState, open()]).toEqual([0, true]);
    pass(501);
    expect(open()).toBe(false);
    expect(list('/proc').filter((name) => /\d/.test(name))).toEqual([]);
  });

  test('a kthread switches at a patch point, and without one stays in a function that it keeps calling', () => {
    const { run, load, pass } = smallKernel();
    const work = inLeaf(wait('uninterruptible', 300));
    const [worker, plain] = [run('kthread', [work, PATCH_POINT]), run('kthread', [work])];
    load('lp', ['leaf']);
    pass(40_000);
    expect([worker.patchState, plain.patchState]).toEqual([1, 0]);
  });

  test('an interrupt handler inherits the state of the task that it interrupts', () => {
    const { run, park, load, scheduler, ref } = smallKernel();
    const [old, switched] = [run('user', [inLeaf(hold('running'))]), park('twin')];
    load('lp', ['leaf', 'other']);
    expect([old, switched].map((task) => scheduler.interrupt(task, ref('other')).object)).toEqual([
      'vmlinux',
      'lp',
    ]);
    expect(old.patchState).toBe(0);
  });

  test("a child inherits its parent's state and pending flag", () => {
    const { run, load, pass, scheduler, stackOf } = smallKernel();
    const fork = { op: 'fork', workload: { rounds: [[inLeaf(hold('uninterruptible'))]] } } as const;
    run('kthread', [inLeaf(wait('uninterruptible', 100), fork, ...FOR_GOOD)]);
    load('lp', ['leaf']);
    pass(100);
    const child = scheduler.tasks.get(2)!;
    expect([child.patchState, child.pending, stackOf(child)]).toEqual([0, true, ['vmlinux:leaf']]);
  });

  test('without reliable stacks only exits and patch points switch, and a plain kthread blocks for ever', () => {
    const { run, load, pass, why } = smallKernel({ reliableStacks: false });
    const nap = wait('interruptible', 5000);
    const tasks = [run('user', [nap]), run('kthread', [nap, PATCH_POINT]), run('kthread', [nap])];
    load('lp', ['leaf']);
    pass(4000);
    expect(tasks.map(({ patchState }) => patchState)).toEqual([0, 0, 0]);
    pass(365 * 86_400_000);
    expect(tasks.map(({ patchState }) => patchState)).toEqual([1, 1, 0]);
    expect(why(tasks[2]!)).toEqual({ kind: 'unreliable-stack' });
  });
});

describe('transitions', () => {
  test('there is one at a time', () => {
    const { park, load, set } = smallKernel();
    load('a', ['other']);
    park('leaf');
    load('b', ['leaf']);
    expect([outcome(() => load('c', ['inner'])), outcome(() => set('a/enabled', 0))]).toEqual([
      'EBUSY',
      'EBUSY',
    ]);
  });

  test('one can be reversed in both directions, any number of times', () => {
    const { park, load, set, pass, why, reaches, scheduler, open } = smallKernel();
    const old = park('leaf');
    load('lp', ['leaf', 'other']);
    const fresh = park('leaf');
    for (let turn = 0; turn < 20; turn++) {
      const enabled = turn % 2;
      set('lp/enabled', enabled);
      pass(1000);
      expect(why(enabled ? old : fresh)?.kind).toBe('in-function');
      expect([reaches('other', old), reaches('other', fresh)]).toEqual(['vmlinux', 'lp']);
    }
    scheduler.release(old);
    pass(1000);
    expect([open(), reaches('other', old)]).toEqual([false, 'lp']);
  });

  test('SIGSTOP and SIGCONT take an interruptible user task through user space, and restart its call', () => {
    const { park, load, scheduler, stackOf } = smallKernel();
    const tasks = [
      park('leaf', 'user', 'interruptible'),
      park('leaf', 'user'),
      park('leaf', 'kthread', 'interruptible'),
    ];
    load('lp', ['leaf']);
    tasks.forEach((task) => scheduler.signal(task, 'SIGSTOP'));
    expect(tasks.map(({ state }) => state)).toEqual(['stopped', 'uninterruptible', 'interruptible']);
    tasks.forEach((task) => scheduler.signal(task, 'SIGCONT'));
    expect(tasks.flatMap(stackOf)).toEqual(['lp:livepatch_leaf', 'vmlinux:leaf', 'vmlinux:leaf']);
  });

  test('the fake signal comes every 15 seconds, and is logged once', () => {
    const { run, park, load, pass, logged } = smallKernel();
    park('leaf');
    const early = park('leaf', 'user', 'interruptible');
    const late = run('user', [inLeaf(wait('uninterruptible', 20_000), hold('interruptible'))]);
    const worker = run('kthread', [inLeaf(hold('interruptible'), PATCH_POINT)]);
    load('lp', ['leaf']);
    const after = (ms: number) => (
      pass(ms),
      [early, worker, late].map(({ patchState }) => patchState).join('')
    );
    expect([after(14_999), after(1), after(14_999), after(1)]).toEqual(['000', '110', '110', '111']);
    expect(logged().filter((line) => line.includes('signaling'))).toHaveLength(1);
  });

  test('force switches a task where it sleeps, so that its old code calls new code', () => {
    const { park, load, set, pass, open, reaches, stackOf } = smallKernel();
    const task = park('leaf');
    load('lp', ['leaf', 'other']);
    set('lp/force', 1);
    pass(1000);
    expect([open(), stackOf(task), reaches('other', task)]).toEqual([false, ['vmlinux:leaf'], 'lp']);
  });
});
