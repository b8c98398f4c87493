import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';

const ROOT = join(import.meta.dirname, '../..');
const NOT_OURS = /^(\..*|node_modules|dist|generated)$/;
const SOURCE = /(\.(tsx?|js|json|ya?ml|sh|prisma|snapshot|service|env)|Dockerfile)$/;

function filesUnder(folder) {
  return readdirSync(join(ROOT, folder), { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (!entry.isDirectory()) return [path];
    return NOT_OURS.test(entry.name) ? [] : filesUnder(path);
  });
}

const files = filesUnder('.');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const prose = (page) => read(page).replace(/^```[^]*?^```/gm, '');

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf(page) {
  return [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

function resolves(target) {
  const [path, anchor] = target.split('#');
  return existsSync(join(ROOT, path)) && (anchor === undefined || anchorsOf(path).includes(anchor));
}

function linksOf(page) {
  return [...prose(page).matchAll(/\]\((?!\w+:)([^)]+)\)/g)].map(([, link]) =>
    link!.startsWith('#') ? page + link : join(dirname(page), link!),
  );
}

test('every relative link and anchor in the manual resolves', () => {
  const pages = files.filter((file) => file.endsWith('.md'));
  const links = pages.flatMap((page) => linksOf(page).map((target) => ({ page, target })));
  expect(links).not.toEqual([]);
  expect(links.filter(({ target }) => !resolves(target))).toEqual([]);
});

test('the README links to every page', () => {
  const linked = linksOf('README.md');
  expect(files.filter((file) => /^docs\/.*\.md$/.test(file) && !linked.includes(file))).toEqual([]);
});

test('every page that the source names exists', () => {
  const named = files
    .filter((file) => SOURCE.test(file))
    .flatMap((file) =>
      [...read(file).matchAll(/\bdocs\/[\w/-]+\.md(#[\w-]+)?/g)].map(([target]) => ({ file, target })),
    );
  expect(named).not.toEqual([]);
  expect(named.filter(({ target }) => !resolves(target))).toEqual([]);
});
