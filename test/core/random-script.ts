import { Random } from '../../agent/kernel/random.js';
import { backtrace } from '../../agent/kernel/task.js';
import { Lab } from '../../agent/replay/lab.js';
import { Catalogue, type FunctionRef } from '../../protocol/catalogue.js';

/** The only functions of vmlinux that the recorder can call. */
const VMLINUX = ['cmdline_proc_show', 'version_proc_show'];
/** A settling step takes 2.25 s on a real kernel and 1 s here, so a script never lingers near the fake signal. */
const STALLED_STEPS_BEFORE_WAIT = 4;

const nameOf = ({ object, name, position }: FunctionRef) => `${object}:${name},${position}`;

export function randomCatalogue(seed: number): Catalogue {
  const random = new Random(seed);
  const chance = (share: number) => random.fraction() < share;
  const some = <T>(items: T[], share: number) => {
    const chosen = items.filter(() => chance(share));
    return (chosen.length > 0 ? chosen : [random.pick(items)])
      .map((item) => ({ item, rank: random.fraction() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ item }) => item);
  };
  const modules = Object.fromEntries(
    ['alpha', 'beta', 'gamma'].map((module) => [
      module,
      [...some(['fa', 'fb', 'fc'], 0.8), 'twin', 'twin']
        .map((name) => ({ name }))
        .concat(chance(0.5) ? [{ name: 'quiet', notrace: true } as { name: string }] : []),
    ]),
  );
  const object = (name: string) => {
    const usual = modules[name]?.map((entry) => entry.name).filter((func) => func.startsWith('f')) ?? VMLINUX;
    const funcs: object[] = some(usual, 0.5).map((func) =>
      chance(0.25) ? { name: func, sympos: 1 } : { name: func },
    );
    if (name !== 'vmlinux' && chance(0.3))
      funcs.push({ name: 'twin', sympos: random.pick([1, 1, 2, 2, 2, 0, 3]) });
    if (name !== 'vmlinux' && chance(0.08)) funcs.push({ name: random.pick(['quiet', 'quiet', 'absent']) });
    const callbacks = chance(0.6);
    return { name, funcs, callbacks, ...(callbacks && chance(0.07) && { prePatchError: 'ENODEV' }) };
  };
  const patches = Array.from({ length: 10 }, (_, index) => [
    `lp${index}`,
    {
      replace: chance(0.45),
      states: chance(0.15) ? [{ id: 1 + random.below(2), version: random.below(3) }] : [],
      objects: some(['vmlinux', ...Object.keys(modules)], 0.5).map(object),
    },
  ]);
  return Catalogue.parse({
    vmlinux: VMLINUX.map((name) => ({ name })),
    modules,
    patches: Object.fromEntries(patches),
  });
}

/** Random steps that are safe to record. They are played as they are drawn, so that most of them do something. */
export function randomScript(catalogue: Catalogue, seed: number, length: number, force = false): string {
  const random = new Random(seed);
  const lab = new Lab(catalogue);
  const { kernel } = lab;
  const oneOf = (items: string[]) => (items.length > 0 ? random.pick(items) : 'none');
  const modules = Object.keys(catalogue.modules);
  const task = () => oneOf([...lab.tasks.keys()]);
  const probe = () => oneOf([...lab.probes.keys()]);
  const inside = () => [...lab.tasks].filter(([, { stack }]) => stack.length > 1).map(([name]) => name);
  const anyFunction = () => {
    const all = modules.flatMap((name) => kernel.objects.get(name)?.functions ?? []);
    return all.length > 0 ? nameOf(random.pick(all)) : 'nowhere:fa';
  };
  const patchedFunction = () => {
    const patched = [...kernel.ftrace.ops.keys()].filter(({ object }) => object !== 'vmlinux');
    return patched.length > 0 && random.fraction() < 0.7 ? nameOf(random.pick(patched)) : anyFunction();
  };
  // Removing code that a task sleeps in would crash a real kernel.
  const removable = () =>
    [...kernel.patchModules.keys()].filter((name) =>
      [...lab.tasks.values()].every((sleeper) => backtrace(sleeper).every(({ object }) => object !== name)),
    );
  const moving = () => kernel.livepatch.transition?.patch;
  let names = 0;
  const kinds = () =>
    `${random.pick(['user', 'kthread'])} ${random.pick(['interruptible', 'uninterruptible'])}`;

  const choices: [number, () => string][] = [
    [2, () => `insmod ${oneOf(modules)}`],
    [1.5, () => `rmmod ${oneOf(modules)}`],
    [6, () => `insmod ${oneOf(Object.keys(catalogue.patches))}`],
    [1.5, () => `rmmod ${oneOf(removable())}`],
    [2, () => `write ${oneOf(kernel.livepatch.patches.map(({ module }) => module))}/enabled 0`],
    [2, () => (moving() ? `write ${moving()!.module}/enabled ${Number(!moving()!.enabled)}` : 'sysfs')],
    [force ? 1 : 0, () => (moving() ? `write ${moving()!.module}/force 1` : 'lsmod')],
    [3.5, () => `spawn t${++names} ${kinds()} ${patchedFunction()}`],
    [2, () => `release ${oneOf(inside())}`],
    [1, () => `stopcont ${task()}`],
    [2, () => `where ${task()}`],
    [2, () => `patch_state ${task()}`],
    [4, () => `call ${patchedFunction()} ${task()}`],
    [2, () => `call ${patchedFunction()}`],
    [1, () => `call vmlinux:${oneOf(VMLINUX)}`],
    [1.5, () => `probe p${++names} ${oneOf(['entry', 'body', 'return', 'ipmodify'])} ${patchedFunction()}`],
    [2, () => `hits ${probe()}`],
    [0.5, () => `unprobe ${probe()}`],
    [0.4, () => `ftrace_enabled ${oneOf(['0', '1', '1'])}`],
    [1.5, () => 'sysfs'],
    [1, () => 'lsmod'],
  ];
  const total = choices.reduce((sum, [weight]) => sum + weight, 0);
  const draw = () => {
    let left = random.fraction() * total;
    return (choices.find(([weight]) => (left -= weight) < 0) ?? choices[0]!)[1]();
  };

  const steps: string[] = [];
  const take = (step: string) => {
    steps.push(`$ ${step}`);
    lab.play(`$ ${step}`);
  };
  modules.filter(() => random.fraction() < 0.75).forEach((module) => take(`insmod ${module}`));
  while (steps.length < length) {
    const tries = kernel.livepatch.transition?.tries ?? 0;
    if (tries > STALLED_STEPS_BEFORE_WAIT && tries < 15) take('wait 13');
    else take(draw());
  }
  return `# Random steps, from seed ${seed}.\n${steps.join('\n')}\n`;
}
