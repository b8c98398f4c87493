import { expect, test } from 'vitest';
import { readSymbolFacts } from '../../agent/preflight/symbol-facts.js';

test.each([
  ['stack_trace_save_tsk_reliable', true],
  ['save_stack_trace_tsk_reliable', true],
  ['save_stack_trace_tsk', false],
])('a kernel with %s has reliable stacks: %s', async (symbol, reliable) => {
  const host: any = {
    async readLines(path: string, onLine: (line: string) => void) {
      if (path === '/proc/kallsyms') onLine(`ffffffff81000000 T ${symbol}`);
    },
  };
  expect((await readSymbolFacts(host, [])).reliableStacks).toBe(reliable);
});
