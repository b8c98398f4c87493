import { Readable } from 'node:stream';
import { OPERATOR_COMMANDS } from '../../cli/operator/commands.js';
import { type CommandTable, runProgram } from '../../cli/program.js';

export interface RunOptions {
  table?: CommandTable;
  /** Makes every stream a terminal of this width. */
  columns?: number;
  typed?: string;
}

/** Starts a command line in this process. `seen` fills as it runs. */
export function start(args: string[], { table = OPERATOR_COMMANDS, columns, typed = '' }: RunOptions = {}) {
  const seen = { stdout: '', stderr: '' };
  const isTTY = columns !== undefined;
  const stream = (name: keyof typeof seen) => ({
    isTTY,
    columns,
    write: (text: string) => (seen[name] += text),
  });
  const stdin = Object.assign(Readable.from([typed]), { isTTY });
  const terminal = { stdin, stdout: stream('stdout'), stderr: stream('stderr') };
  return { seen, ended: runProgram(table, args, terminal).then((status) => ({ status, ...seen })) };
}

export function run(args: string[], options?: RunOptions) {
  return start(args, options).ended;
}
