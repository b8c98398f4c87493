import { describe, expect, test } from 'vitest';
import type { CallbackContext } from '../../agent/kernel/patch.js';
import { DISK, outcome, patchOf, smallKernel } from './small-kernel.js';

describe('life cycle', () => {
  test('load, enable, disable and remove, with the reference counts of both kinds of module', () => {
    const { kernel, load, set, park, scheduler, read } = smallKernel();
    const counts = () => ['lp', 'disk'].map((module) => Number(read(`/sys/module/${module}/refcnt`)));
    kernel.loadModule(DISK);
    load('lp', ['disk:submit']);
    const task = park('disk:submit');
    expect(counts()).toEqual([1, 1]);
    expect(['lp', 'disk'].map((module) => outcome(() => kernel.unloadModule(module)))).toEqual([
      'EAGAIN',
      'EAGAIN',
    ]);
    scheduler.release(task);
    set('lp/enabled', 0);
    expect(counts()).toEqual([0, 0]);
    kernel.unloadModule('lp');
    expect(read('/proc/modules')).toMatch(/^disk \d+ 0 - Live 0x\w{16}\n$/);
  });

  test('a replace covers what it drops with nops, and discards them when it completes', () => {
    const { kernel, load, park, scheduler, pass, list, reaches } = smallKernel();
    load('a', ['leaf', 'other', 'disk:submit']);
    const task = park('other');
    load('b', ['leaf'], { replace: true });
    expect(list('/sys/kernel/livepatch/b/vmlinux')).toEqual(['leaf,1', 'other,1', 'patched']);
    expect([reaches('other', task), reaches('other')]).toEqual(['a', 'vmlinux']);
    scheduler.release(task);
    pass(1000);
    expect(list('/sys/kernel/livepatch')).toEqual(['b']);
    expect(list('/sys/kernel/livepatch/b')).toEqual(['vmlinux', 'enabled', 'transition', 'replace', 'force']);
    expect([...kernel.ftrace.ops.keys()].map(({ name }) => name)).toEqual(['leaf']);
  });

  test.each([
    [false, 'ok'],
    [true, 'EAGAIN'],
  ])(
    'with forceDisablesRemoval %s, removing a patch that was forced in gives %s',
    (forceDisablesRemoval, result) => {
      const { kernel, park, load, set, pass } = smallKernel({ forceDisablesRemoval });
      park('leaf');
      load('lp', ['leaf']);
      set('lp/force', 1);
      pass(1000);
      set('lp/enabled', 0);
      expect(outcome(() => kernel.unloadModule('lp'))).toBe(result);
    },
  );

  test.each(['disable', 'replace'])('forcing a %s pins the module whose code was leaving', (way) => {
    const { kernel, park, load, set, pass } = smallKernel();
    load('old', ['leaf']);
    park('leaf');
    if (way === 'disable') set('old/enabled', 0);
    else load('new', ['leaf'], { replace: true });
    set(way === 'disable' ? 'old/force' : 'new/force', 1);
    pass(1000);
    expect(kernel.livepatch.patches.map(({ module }) => module)).not.toContain('old');
    expect(outcome(() => kernel.unloadModule('old'))).toBe('EAGAIN');
  });

  test('the four callbacks run before and after the new code is in use', () => {
    const { kernel, reaches, set } = smallKernel();
    const seen: string[] = [];
    const note = (hook: string) => () => void seen.push(`${hook} ${kernel.ftrace.ops.size}`);
    const callbacks = Object.fromEntries(
      ['prePatch', 'postPatch', 'preUnpatch', 'postUnpatch'].map((hook) => [hook, note(hook)]),
    );
    kernel.loadPatch({ module: 'lp', objects: [{ name: 'vmlinux', funcs: [{ name: 'leaf' }], callbacks }] });
    expect(reaches('leaf')).toBe('lp');
    set('lp/enabled', 0);
    expect(seen).toEqual(['prePatch 0', 'postPatch 1', 'preUnpatch 1', 'postUnpatch 0']);
  });
});

describe('shadow variables', () => {
  test('belong to a parent and an id, are built once, and warn of a duplicate', () => {
    const { kernel, logged } = smallKernel();
    const { shadow } = kernel;
    const [inode, other, lock] = [{}, {}, {}];
    expect(shadow.alloc(inode, 1, () => lock)).toBe(lock);
    expect(shadow.getOrAlloc(inode, 1, () => ({}))).toBe(lock);
    expect([shadow.get(inode, 2), shadow.get(other, 1), shadow.alloc(other, 1, () => null)]).toEqual([
      null,
      null,
      null,
    ]);
    expect(logged()).toEqual([]);
    expect(shadow.alloc(inode, 1, () => ({}))).toBeNull();
    expect(logged().join()).toContain('WARNING:');
    shadow.free(inode, 1);
    expect(shadow.get(inode, 1)).toBeNull();
  });

  test("outlive a replace, until a later patch's callback frees them", () => {
    const { kernel, set } = smallKernel();
    const [inode, freed] = [{}, [] as object[]];
    const patch = (module: string, callbacks: object) =>
      kernel.loadPatch({ module, replace: true, objects: [{ name: 'vmlinux', funcs: [], callbacks }] });
    patch('a', { postPatch: ({ shadow }: CallbackContext) => shadow.alloc(inode, 7, () => ({ count: 1 })) });
    patch('b', {
      postUnpatch: ({ shadow }: CallbackContext) => shadow.freeAll(7, (_, data) => freed.push(data)),
    });
    expect(kernel.shadow.get(inode, 7)).toEqual({ count: 1 });
    set('b/enabled', 0);
    expect([freed, kernel.shadow.get(inode, 7)]).toEqual([[{ count: 1 }], null]);
  });
});

describe('system states', () => {
  test.each([
    [true, undefined, 'EINVAL'],
    [false, undefined, 'ok'],
    [false, 1, 'EINVAL'],
    [true, 2, 'ok'],
    [true, 3, 'ok'],
  ])('over version 2, replace %s with version %s gives %s', (replace, version, result) => {
    const { load } = smallKernel();
    load('a', ['leaf'], { states: [{ id: 1, version: 2 }] });
    expect(outcome(() => load('b', ['leaf'], { replace, states: version ? [{ id: 1, version }] : [] }))).toBe(
      result,
    );
  });

  test('a later patch takes over the data of the state before it', () => {
    const { kernel } = smallKernel();
    const postPatch = ({ state, previousState }: CallbackContext) => {
      state(1)!.data = previousState(1)?.data ?? `saved at ${kernel.patchModules.size}`;
    };
    for (const version of [1, 2]) {
      const objects = [{ name: 'vmlinux', funcs: [], callbacks: { postPatch } }];
      kernel.loadPatch({
        ...patchOf(`v${version}`, []),
        objects,
        replace: true,
        states: [{ id: 1, version }],
      });
    }
    expect(kernel.livepatch.patches.flatMap(({ states }) => states)).toEqual([
      { id: 1, version: 2, data: 'saved at 0' },
    ]);
  });
});
