// Two folders never import each other, directly or through others, and imports of types count too. The loose
// files of a folder count as one more folder beside its subfolders.

import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const NOT_SOURCE = /^(\..*|node_modules|dist|generated|test)$/;
/** These parts still have cycles among their own folders. Their imports of other parts are checked all the same. */
const TANGLED_INSIDE = ['cli/', 'dashboard/'];

type Import = [importer: string, imported: string];

function importsUnder(folder: string): Import[] {
  return readdirSync(posix.join(ROOT, folder), { withFileTypes: true }).flatMap((entry): Import[] => {
    const path = posix.join(folder, entry.name);
    if (entry.isDirectory()) return NOT_SOURCE.test(entry.name) ? [] : importsUnder(path);
    if (!/\.tsx?$/.test(path)) return [];
    const found = readFileSync(posix.join(ROOT, path), 'utf8').matchAll(/(?:from |import[ (])'(\.[^']*)'/g);
    return [...found].map(([, target]) => [path, posix.join(folder, target!)]);
  });
}

/** The two siblings at which the paths part: `a/b/c/x.ts` and `a/y.ts` give `a/b` and `a/*`. */
function siblingsOf([importer, imported]: Import): Import {
  const [from, to] = [importer, imported].map((file) => [...file.split('/').slice(0, -1), '*']);
  const length = from!.findIndex((name, depth) => name !== to![depth]) + 1;
  return [from!.slice(0, length).join('/'), to!.slice(0, length).join('/')];
}

/** One example of an import for each step between folders that lies on a cycle. */
function importsOnCycles(imports: Import[]): string[] {
  const edges = new Map<string, Map<string, Import>>();
  for (const one of imports) {
    const [from, to] = siblingsOf(one);
    if (from !== to) edges.set(from, (edges.get(from) ?? new Map()).set(to, one));
  }
  function reaches(start: string, goal: string): boolean {
    const seen = new Set([start]);
    for (const folder of seen) for (const next of edges.get(folder)?.keys() ?? []) seen.add(next);
    return seen.has(goal);
  }
  return [...edges].flatMap(([from, targets]) =>
    [...targets].filter(([to]) => reaches(to, from)).map(([, example]) => example.join(' -> ')),
  );
}

test('a cycle is found through a third folder, a subfolder and loose files', () => {
  const chain: Import[] = [
    ['a/main.ts', 'a/b/deep/one.js'],
    ['a/b/two.ts', 'a/c/three.js'],
  ];
  expect(importsOnCycles([...chain, ['a/main.ts', 'a/settings.js']])).toEqual([]);
  expect(importsOnCycles([...chain, ['a/c/four.ts', 'a/settings.js']])).toHaveLength(3);
});

test('no folders of the source import each other', () => {
  const imports = importsUnder('.');
  expect(imports).toContainEqual(['api/app.ts', 'protocol/limits.js']);
  const checked = imports.filter(
    (ends) => !TANGLED_INSIDE.some((part) => ends.every((file) => file.startsWith(part))),
  );
  expect(importsOnCycles(checked)).toEqual([]);
});
