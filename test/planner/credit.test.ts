import { describe, expect, test } from 'vitest';
import { cvesClosedBy, cvesOf } from '../../planner/stack/credit.js';
import { dropOn } from '../../planner/stack/drops.js';
import { overridesIn } from '../../planner/stack/overrides.js';
import type { PatchFacts } from '../../planner/stack/patch-facts.js';
import { type LoadedPatch, patchesInForce } from '../../protocol/report.js';
import { loadedPatch } from '../support/reports.js';

/** Each letter is a function. */
const objects = (letters: string) => [{ name: 'vmlinux', funcs: [...letters].map((name) => ({ name })) }];
const on = (release: string) => ({ kernel: 'linux', release, arch: 'x86_64' }) as const;

type Spec = Omit<Partial<PatchFacts>, 'builds'> & {
  has?: string;
  builds?: Record<string, string>;
  flaw?: string;
};

/** Each patch closes the CVE with its name in capitals. `has` is declared, and `builds` are by release. */
function library(specs: Record<string, Spec>) {
  const patches = new Map<string, PatchFacts>();
  for (const [name, { has, builds = {}, flaw = null, ...more }] of Object.entries(specs)) {
    const { ownCves = [name.toUpperCase()], supersedes = null, dropCves = null } = more;
    const first = has ?? Object.values(builds)[0];
    const inherited = (patches.get(supersedes!)?.cves ?? []).filter((cve) => !dropCves?.includes(cve));
    patches.set(name, {
      ...{ name, replace: true, withdrawnAt: null, ownCves, supersedes, dropCves, ...more },
      cves: [...new Set([...inherited, ...ownCves])],
      objects: first ? objects(first) : null,
      objectsFrom: has ? 'operator' : first ? 'build' : null,
      builds: Object.entries(builds).map(([release, letters]) => ({
        ...{ release, arch: 'x86_64', sha256: '', replace: null, flaw },
        objects: objects(letters),
      })),
    });
  }
  const sorted = (closed: Map<string, string>) => [...closed.keys()].sort().join();
  return {
    closed: (stack: string[], release = '1') => sorted(cvesClosedBy(stack, on(release), patches)),
    reported: (...loaded: LoadedPatch[]) =>
      sorted(cvesClosedBy(patchesInForce(loaded), on('1'), patches, overridesIn(loaded))),
    cves: (name: string) => cvesOf(patches.get(name)!, patches).join(),
    drop: (name: string, release = '1') => dropOn(patches.get(name)!, on(release), patches),
  };
}

function shown(name: string | null, letters: string, more = {}, state: 'patched' | 'unpatched' = 'patched') {
  const funcs = [...letters].map((letter) => ({ name: letter, sympos: 1 }));
  return loadedPatch(name, { objects: [{ name: 'vmlinux', state, funcs }], ...more });
}

describe('along a chain', () => {
  test('a CVE is credited build by build, and stays in `cves` while one build closes it', () => {
    const { closed, cves } = library({
      a: { builds: { 1: 'fg', 2: 'fg' } },
      b: { supersedes: 'a', allowDrops: true, builds: { 1: 'fg', 2: 'f' } },
    });
    expect([closed(['b'], '1'), closed(['b'], '2'), cves('b')]).toEqual(['A,B', 'B', 'A,B']);
  });

  test('a build for a new kernel is not held to the functions of another kernel', () => {
    const { closed, drop } = library({
      a: { builds: { 1: 'f', 2: 'g' } },
      b: { supersedes: 'a', builds: { 3: 'h', 2: 'g' } },
    });
    expect([closed(['b'], '3'), drop('b', '3')]).toEqual(['A,B', null]);
  });

  test('a patch whose functions are not known hides nothing', () => {
    const { closed, drop } = library({
      a: { has: 'f' },
      b: { supersedes: 'a' },
      c: { supersedes: 'b', has: 'g' },
    });
    expect([closed(['c']), drop('c')]).toEqual(['B,C', { from: 'a', functions: ['vmlinux:f'] }]);
  });

  test('a fix whose functions are not known is held to those of the first heir that has any', () => {
    const { cves } = library({
      a: {},
      b: { supersedes: 'a', has: 'fg' },
      c: { supersedes: 'b', has: 'f', allowDrops: true },
    });
    expect([cves('b'), cves('c')]).toEqual(['A,B', 'C']);
  });

  test('a CVE that was given up does not return with its function, but one lost to a flaw does', () => {
    const chain = (middle: Spec) =>
      library({
        a: { builds: { 1: 'fg' } },
        b: { supersedes: 'a', builds: { 1: 'f' }, ...middle },
        c: { supersedes: 'b', builds: { 1: 'fg' } },
        d: { supersedes: 'b', builds: { 1: 'f' } },
      });
    const [meant, flawed] = [chain({ allowDrops: true }), chain({ flaw: 'It drops g.' })];
    expect([meant.closed(['c']), meant.drop('d')]).toEqual(['B,C', null]);
    expect([flawed.closed(['b']), flawed.closed(['c']), flawed.drop('d')?.from]).toEqual(['B', 'A,B,C', 'a']);
  });

  test('naming the CVEs that go vouches for the rest, in that patch and no further', () => {
    const { closed } = library({
      a: { has: 'fgh', ownCves: ['X', 'Y'] },
      b: { supersedes: 'a', has: 'fg', allowDrops: true, dropCves: ['Y'] },
      c: { supersedes: 'b', has: 'fgi' },
      d: { supersedes: 'c', has: 'fi', allowDrops: true },
    });
    expect([closed(['b']), closed(['c']), closed(['d'])]).toEqual(['B,X', 'B,C,X', 'D']);
  });

  test('a build that lacks a declared function does not close the CVE of its own patch', () => {
    const { closed } = library({ a: { has: 'fg', builds: { 1: 'f', 2: 'fgh' } } });
    expect([closed(['a'], '1'), closed(['a'], '2')]).toEqual(['', 'A']);
  });
});

describe('in a stack', () => {
  const { closed, reported } = library({
    a: { has: 'f' },
    b: { supersedes: 'a', has: 'fg' },
    s: { replace: false, has: 'g' },
    t: { replace: false, has: 'f', ownCves: ['A', 'T'] },
    u: {},
  });

  test('a patch takes away the CVEs of the functions that it overrides, unless it closes them too', () => {
    expect([closed(['a', 's']), closed(['b', 's']), closed(['b', 't'])]).toEqual(['A,S', 'A,S', 'A,T']);
  });

  test("someone else's livepatch counts only against the patches beneath it", () => {
    expect(reported(shown('b', 'fg'), shown(null, 'g'))).toBe('A');
    expect(reported(shown(null, 'g'), shown('b', 'fg'))).toBe('A,B');
    expect(reported(shown('b', 'fg'), shown(null, 'g'), shown('s', 'g'))).toBe('A,S');
    expect(overridesIn([shown('b', 'fg'), shown(null, 'z')])).toEqual([]);
  });

  test('it counts when a cut report, or the library, does not list the functions beneath it', () => {
    expect(reported(shown('b', ''), shown(null, 'gz'))).toBe('A');
    expect([reported(shown('u', 'z')), reported(shown('u', 'z'), shown(null, 'z'))]).toEqual(['U', '']);
  });

  test('one of ours that is not wholly in force closes nothing, and still overrides', () => {
    expect(reported(shown('b', 'fg'), shown('s', 'g', {}, 'unpatched'))).toBe('A');
    expect(reported(shown('b', 'fg'), shown('s', 'g', { enabled: false, transition: true }))).toBe('A');
  });

  test('during a replace, what both patches close stays closed', () => {
    expect(reported(shown('a', 'f'), shown('b', 'fg', { transition: true }))).toBe('A');
    expect(reported(shown('b', 'fg'), shown('a', 'fg', { transition: true }))).toBe('A');
  });
});
