import { expect, test } from 'vitest';
import { isCumulative } from '../../planner/stack/patch-facts.js';

test.each([
  [true, false, false],
  [false, true, true],
  [true, null, true],
  [false, null, false],
])('a patch that declares replace %s, with a file that says %s, replaces: %s', (declared, file, is) => {
  const kernel = { kernel: 'linux', release: '6.12', arch: 'x86_64' } as const;
  const patch: any = { replace: declared, builds: [{ ...kernel, replace: file }] };
  expect(isCumulative(patch, kernel)).toBe(is);
  expect(isCumulative(patch, { ...kernel, kernel: 'in-process' })).toBe(declared);
});
