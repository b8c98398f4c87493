import fc from 'fast-check';
import { expect, test } from 'vitest';
import { call, hold, PATCH_POINT, wait, type Step } from '../../agent/kernel/code.js';
import { Kernel } from '../../agent/kernel/kernel.js';
import type { PatchDefinition } from '../../agent/kernel/patch.js';
import { SymbolTable } from '../../agent/kernel/symbol-table.js';
import type { Task } from '../../agent/kernel/task.js';
import { functionRef } from '../../protocol/catalogue.js';
import { outcome } from './small-kernel.js';

// `transfer` takes the first lock and calls `settle`, which takes the second. The original order is A then B,
// and each patch changes both functions together. A task that runs one half of each takes one lock twice.
const ORDERS = { vmlinux: 'AB', swap: 'BA', swap_again: 'AB', cumulative: 'BA' } as const;
const SETTLE = functionRef('vmlinux:settle');

const index = fc.nat(1000);
const action = (force: boolean) =>
  fc.oneof(
    {
      weight: 5,
      arbitrary: fc.record({
        do: fc.constant('spawn'),
        kind: fc.constantFrom('user', 'kthread'),
        habit: index,
      }),
    },
    { weight: 5, arbitrary: fc.record({ do: fc.constant('load'), patch: index }) },
    {
      weight: 6,
      arbitrary: fc.record({ do: fc.constant('pass'), ms: fc.constantFrom(3, 50, 400, 1000, 2500, 16_000) }),
    },
    { weight: 4, arbitrary: fc.record({ do: fc.constantFrom('toggle', 'reverse'), patch: index }) },
    {
      weight: 5,
      arbitrary: fc.record({ do: fc.constantFrom('interrupt', 'fork', 'release', 'stopcont'), task: index }),
    },
    { weight: force ? 2 : 0, arbitrary: fc.record({ do: fc.constant('force') }) },
  );
const scenario = (force: boolean) =>
  fc.record({
    seed: fc.integer(),
    reliableStacks: fc.constantFrom(true, true, true, false),
    actions: fc.array(action(force), { minLength: 10, maxLength: 60, size: 'max' }),
  });
type Scenario = ReturnType<typeof scenario> extends fc.Arbitrary<infer Value> ? Value : never;

function play({ seed, reliableStacks, actions }: Scenario) {
  const seen = { mixes: [] as string[], pairs: new Set<string>(), reversals: 0, interruptsInside: 0 };
  const audit: Step = {
    op: 'effect',
    run: ({ stack, comm }) => {
      const versions = new Set(stack.flatMap(({ code }) => (code?.object ?? []) as keyof typeof ORDERS));
      if (stack.length > 2) seen.pairs.add([...versions].join('+'));
      const [first, second = first] = [...versions].map((version) => ORDERS[version]);
      if (versions.size > 1)
        seen.mixes.push(`${comm} ran ${[...versions].join(' and ')}, taking ${first![0]} then ${second![1]}`);
    },
  };
  const kernel = new Kernel(
    new SymbolTable('vmlinux', [{ name: 'transfer' }, { name: 'settle', body: [audit] }]),
    {
      seed,
      reliableStacks,
    },
  );
  const { scheduler, livepatch } = kernel;
  const both = [{ name: 'vmlinux', funcs: [{ name: 'transfer' }, { name: 'settle' }] }];
  const patches: PatchDefinition[] = [
    { module: 'swap', objects: both },
    { module: 'swap_again', objects: both },
    { module: 'cumulative', objects: both, replace: true },
    { module: 'revert_all', objects: [], replace: true },
  ];
  const child: Step = {
    op: 'fork',
    workload: {
      first: [call('vmlinux:transfer', [wait('uninterruptible', 1, 2000), call(SETTLE)])],
      rounds: [],
    },
  };
  const habits = [
    [wait('uninterruptible', 50, 3000)],
    [wait('interruptible', 50, 30_000)],
    [wait('running', 50, 1500)],
    [wait('uninterruptible', 500, 2000), child],
    [hold('uninterruptible')],
    [hold('interruptible')],
  ].map((holdingFirstLock) => [
    call('vmlinux:transfer', [...holdingFirstLock, call(SETTLE)]),
    wait('interruptible', 100, 1500),
    PATCH_POINT,
  ]);

  const toggle = (patch = livepatch.transition?.patch) => {
    if (patch?.inTransition) seen.reversals++;
    // Disabling a patch beneath another changes no call, so it is as safe as any other.
    if (patch) outcome(() => livepatch.setEnabled(patch, !patch.enabled));
  };
  const onTask = (verb: string, task: Task) => {
    if (verb === 'release') scheduler.release(task);
    if (verb === 'fork')
      scheduler.spawn({ comm: 'child', kind: task.kind, workload: task.workload, parent: task });
    if (verb === 'stopcont')
      (['SIGSTOP', 'SIGCONT'] as const).forEach((signal) => scheduler.signal(task, signal));
    if (verb === 'interrupt') {
      seen.interruptsInside += Number(task.stack.length > 1);
      scheduler.interrupt(task, SETTLE);
    }
  };
  for (const step of actions) {
    scheduler.catchUpAll();
    const tasks = [...scheduler.tasks.values()];
    if (step.do === 'spawn') {
      const workload = { rounds: [habits[step.habit % habits.length]!], userMs: [0, 20] as const };
      scheduler.spawn({ comm: step.kind, kind: step.kind, workload });
    } else if (step.do === 'load') {
      const patch = patches[step.patch % patches.length]!;
      outcome(() => kernel.unloadModule(patch.module));
      outcome(() => kernel.loadPatch(patch));
    } else if (step.do === 'pass') kernel.advance(kernel.nowMs + step.ms);
    else if (step.do === 'force')
      outcome(() => livepatch.transition && livepatch.force(livepatch.transition.patch));
    else if ('patch' in step)
      toggle(step.do === 'toggle' ? livepatch.patches[step.patch % livepatch.patches.length] : undefined);
    else if (tasks.length > 0) onTask(step.do, tasks[step.task % tasks.length]!);
  }

  /** Lets every blocker leave. The longest visit is 30 s, and a patch point follows it. */
  const drain = () => {
    scheduler.tasks.forEach((task) => scheduler.release(task));
    for (let second = 0; second < 40 && livepatch.transition; second++) kernel.advance(kernel.nowMs + 1000);
    return livepatch.transition === null;
  };
  return { kernel, seen, drain };
}

test('no task mixes old and new code, transitions end once their blockers leave, and no handler leaks', () => {
  const covered = { pairs: new Set<string>(), reversals: 0, interruptsInside: 0 };
  const property = fc.property(scenario(false), (drawn) => {
    const { kernel, seen, drain } = play(drawn);
    expect(drain()).toBe(true);
    for (const patch of kernel.livepatch.patches.toReversed()) {
      kernel.livepatch.setEnabled(patch, false);
      expect(drain()).toBe(true);
    }
    expect(seen.mixes).toEqual([]);
    expect(kernel.ftrace.ops.size).toBe(0);
    expect([...kernel.patchModules.keys()].filter((module) => kernel.references(module) > 0)).toEqual([]);
    seen.pairs.forEach((pair) => covered.pairs.add(pair));
    covered.reversals += seen.reversals;
    covered.interruptsInside += seen.interruptsInside;
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  expect([...covered.pairs].sort()).toEqual(Object.keys(ORDERS).sort());
  expect(Math.min(covered.reversals, covered.interruptsInside)).toBeGreaterThan(100);
});

test('the same scenarios find the mix once force is allowed', () => {
  const takesOneLockTwice = (drawn: Scenario) => {
    const { seen, drain } = play(drawn);
    drain();
    return seen.mixes.some((mix) => /A then A|B then B/.test(mix));
  };
  const result = fc.check(
    fc.property(scenario(true), (drawn) => !takesOneLockTwice(drawn)),
    { seed: 1, numRuns: 1000, endOnFailure: true },
  );
  expect(result.failed).toBe(true);
  const [found] = result.counterexample!;
  expect(takesOneLockTwice(found)).toBe(true);
  expect(takesOneLockTwice({ ...found, actions: found.actions.filter((step) => step.do !== 'force') })).toBe(
    false,
  );
});
