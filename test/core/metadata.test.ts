import { describe, expect, test } from 'vitest';
import { call } from '../../agent/kernel/code.js';
import { SymbolTable } from '../../agent/kernel/symbol-table.js';
import { DISK, FOR_GOOD, outcome, patchOf, smallKernel } from './small-kernel.js';

describe('metadata', () => {
  test('each object has its own kallsyms table, and sympos picks among namesakes', () => {
    const { kernel, reaches } = smallKernel();
    kernel.loadModule(new SymbolTable('nic', [{ name: 'twin' }]));
    kernel.loadPatch({ module: 'lp', objects: [{ name: 'vmlinux', funcs: [{ name: 'twin', sympos: 2 }] }] });
    expect(['vmlinux:twin,1', 'vmlinux:twin,2', 'nic:twin'].map((name) => reaches(name))).toEqual([
      'vmlinux',
      'lp',
      'nic',
    ]);
  });

  test.each(['absent', 'twin', 'quiet', 'late'])(
    'a patch is refused whole if %s is among its functions',
    (name) => {
      const { kernel, load, reaches } = smallKernel();
      kernel.loadModule(DISK);
      expect(outcome(() => load('lp', ['disk:submit', 'leaf', name]))).toBe('EINVAL');
      expect([reaches('disk:submit'), reaches('leaf')]).toEqual(['disk', 'vmlinux']);
      expect(kernel.ftrace.ops.size).toBe(0);
      expect(kernel.objects.has('lp')).toBe(false);
    },
  );

  test('an object is patched when its module arrives, and unpatched when it leaves', () => {
    const { kernel, load, read, reaches } = smallKernel();
    load('lp', ['disk:submit']);
    expect(read('/sys/kernel/livepatch/lp/disk/patched')).toBe('0\n');
    kernel.loadModule(DISK);
    expect(reaches('disk:submit')).toBe('lp');
    kernel.unloadModule('disk');
    expect(read('/sys/kernel/livepatch/lp/disk/patched')).toBe('0\n');
    expect(kernel.ftrace.ops.size).toBe(0);
  });
});

describe('relocations', () => {
  const usingHelper = (object: string, name: string, sympos: number) => ({
    module: 'lp',
    objects: [
      {
        name: object,
        funcs: [{ name, body: [{ op: 'call-relocated', name: 'helper' } as const] }],
        relocations: [{ name: 'helper', sympos }],
      },
    ],
  });

  test('new code reaches a local symbol, resolved each time that its object arrives', () => {
    const { kernel, ref, reaches } = smallKernel();
    kernel.loadPatch(usingHelper('disk', 'submit', 2));
    for (const disk of [DISK, new SymbolTable('disk', DISK.functions)]) {
      kernel.loadModule(disk);
      const probes = ['disk:helper,1', 'disk:helper,2'].map((name) => kernel.plantProbe('entry', ref(name)));
      reaches('disk:submit');
      expect(probes.map(({ hits }) => hits)).toEqual([0, 1]);
      kernel.unloadModule('disk');
    }
  });

  test('one that does not resolve refuses the patch, or else the module that arrives later', () => {
    const { kernel } = smallKernel();
    expect(outcome(() => kernel.loadPatch(usingHelper('vmlinux', 'leaf', 0)))).toBe('EINVAL');
    kernel.loadPatch(usingHelper('disk', 'submit', 0));
    expect(outcome(() => kernel.loadModule(DISK))).toBe('EINVAL');
    expect(kernel.objects.has('disk')).toBe(false);
  });
});

describe('ftrace', () => {
  test('a function has one ops record, registered by its first patch and freed with its last', () => {
    const { kernel, load, set } = smallKernel();
    const stacks = () =>
      [...kernel.ftrace.ops.values()].map(({ funcStack }) => funcStack.map(({ code }) => code?.object));
    load('a', ['leaf']);
    const [ops] = kernel.ftrace.ops.values();
    load('b', ['leaf']);
    expect(stacks()).toEqual([['a', 'b']]);
    set('a/enabled', 0);
    expect([...kernel.ftrace.ops.values()][0]).toBe(ops);
    expect(stacks()).toEqual([['b']]);
    set('b/enabled', 0);
    expect(stacks()).toEqual([]);
  });

  test('stacks come from real calls through the handler', () => {
    const { kernel, load, run, stackOf } = smallKernel();
    load('a', ['inner']);
    expect(stackOf(run('user', [call('vmlinux:outer')]))).toEqual(['a:livepatch_inner', 'vmlinux:outer']);
    const body = [call('vmlinux:leaf', FOR_GOOD)];
    kernel.loadPatch({ module: 'b', objects: [{ name: 'vmlinux', funcs: [{ name: 'other', body }] }] });
    expect(stackOf(run('user', [call('vmlinux:other')]))).toEqual(['vmlinux:leaf', 'b:livepatch_other']);
  });
});

describe('limits', () => {
  test.each([
    ['a notrace function', 'quiet'],
    ['a function whose ftrace site is not at its entry', 'late'],
  ])('%s cannot be patched', (_, name) => {
    const { load, logged } = smallKernel();
    expect(outcome(() => load('lp', [name]))).toBe('EINVAL');
    expect(logged()).toContain(`livepatch: failed to find location for function '${name}'`);
  });

  test('the first IPMODIFY user wins', () => {
    const { kernel, load, ref } = smallKernel();
    kernel.plantProbe('ipmodify', ref('leaf'));
    expect(outcome(() => load('a', ['leaf']))).toBe('EBUSY');
    load('b', ['other']);
    expect(outcome(() => kernel.plantProbe('ipmodify', ref('other')))).toBe('EBUSY');
  });

  test('a kprobe in a redirected body goes silent', () => {
    const { kernel, load, ref, reaches } = smallKernel();
    const [entry, body] = [kernel.plantProbe('entry', ref('leaf')), kernel.plantProbe('body', ref('leaf'))];
    reaches('leaf');
    load('lp', ['leaf']);
    reaches('leaf');
    expect([entry.hits, body.hits]).toEqual([2, 1]);
  });

  test.each([
    [false, 'ok'],
    [true, 'EBUSY'],
  ])(
    'with kretprobesConflict %s, a kretprobe and a patch give %s in either order',
    (kretprobesConflict, result) => {
      const { kernel, load, ref } = smallKernel({ kretprobesConflict });
      kernel.plantProbe('return', ref('leaf'));
      expect(outcome(() => load('a', ['leaf']))).toBe(result);
      kernel.loadPatch(patchOf('b', ['other']));
      expect(outcome(() => kernel.plantProbe('return', ref('other')))).toBe(result);
    },
  );
});
