import { execFileSync } from 'node:child_process';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { scratchFolder } from '../support/scratch-folder.js';
import { losses } from './read-back.js';
import { archiveOf, RELEASES, TODAY } from './releases.js';

test('an answer may gain fields and columns', () => {
  expect(losses({ items: [{ id: 1 }] }, { items: [{ id: 1, since: null }], more: 2 })).toEqual([]);
  expect(losses({ '/export': 'a,b\r\n1,2\r\n' }, { '/export': 'a,b,c\r\n1,2,3\r\n' })).toEqual([]);
});

test.each([
  ['a field', { reason: null }, {}],
  ['a value', { items: [{ state: 'paused' }] }, { items: [{ state: 'running' }] }],
  ['an item', { items: [1, 2] }, { items: [1] }],
  ['an empty list', { patches: [] }, { patches: ['fix'] }],
  ['an object', { waiting: { for: 'soak' } }, { waiting: null }],
  ['a cell', { '/export': 'a,b\n1,2' }, { '/export': 'a,b\n1,23' }],
])('an answer that loses %s is found out', (_, was, now) => {
  expect(losses(was, now)).toHaveLength(1);
});

test('a shallow clone is told how to get the release', async () => {
  const clone = await scratchFolder();
  execFileSync('git', ['clone', '--quiet', '--bare', '--depth=1', pathToFileURL(TODAY).href, clone]);
  expect(() => archiveOf(RELEASES[0]!.commit, clone)).toThrow('git fetch --unshallow');
});
