import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, vi } from 'vitest';

type CliOptions = { cwd?: string; env?: Record<string, string> };
export type Program = ReturnType<typeof start>;

/** The built `klpfleet` under `root`, or its single-file agent. */
export function start(root: string, args: string[], options?: CliOptions) {
  const file = args[0] === 'agent' ? 'klpfleet-agent.mjs' : 'klpfleet.js';
  // The developer's own settings must not point a test at a real server.
  const env = { PATH: process.env.PATH, ...options?.env };
  const child = spawn(process.execPath, [join(root, 'dist', file), ...args], { cwd: options?.cwd, env });
  const seen = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (seen.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (seen.stderr += text));
  const exited = once(child, 'close').then(([status]) => ({ status, ...seen }));
  const printed = (pattern: RegExp) =>
    new Promise<RegExpExecArray>((resolve, reject) => {
      const look = () => {
        const match = pattern.exec(seen.stdout);
        if (match) resolve(match);
      };
      child.stdout.on('data', look);
      look();
      void exited.then(() => reject(new Error(`klpfleet ${args[0]} ended early:\n${seen.stderr}`)));
    });
  const stop = (signal: NodeJS.Signals = 'SIGTERM') => {
    child.kill(signal);
    return exited;
  };
  return { exited, waitFor: printed, stop };
}

/** Runs a command that must succeed, and gives its output. */
export async function run(root: string, args: string[], options?: CliOptions) {
  const { status, stdout, stderr } = await start(root, args, options).exited;
  expect(status, `klpfleet ${args.join(' ')}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** Repeats `check` until it stops throwing. Only a failing test waits for the whole time. */
export function eventually<T>(check: () => Promise<T> | T) {
  return vi.waitFor(check, { timeout: 120_000, interval: 400 });
}
