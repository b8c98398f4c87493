import { readdirSync, readFileSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { type CliOptions, spawnCli } from './cli-process.js';

/** A long-running command that is stopped when the test ends. */
export function spawnForTest(args: string[], options?: CliOptions) {
  const cli = spawnCli(args, options);
  onTestFinished(async () => void (await cli.stop()));
  return cli;
}

/** `serve` or `api` on a free port, once it listens. */
export async function spawnServer(args: string[], options?: CliOptions) {
  const cli = spawnForTest([...args, '--port', '0'], options);
  const [, url] = await cli.waitFor(/^klpfleet is listening on (\S+)\n/m);
  return { ...cli, url: url! };
}

function liveProcesses() {
  return readdirSync('/proc').flatMap((entry) => {
    try {
      const [, pid, name, state, parent] = /^(\d+) \((.*)\) (\S) (\d+)/s.exec(
        readFileSync(`/proc/${entry}/stat`, 'utf8'),
      )!;
      return state === 'Z' ? [] : [{ pid: Number(pid), name: name!, parent: Number(parent) }];
    } catch {
      return [];
    }
  });
}

export function descendantsOf(pid: number, all = liveProcesses()): typeof all {
  return all
    .filter(({ parent }) => parent === pid)
    .flatMap((child) => [child, ...descendantsOf(child.pid, all)]);
}

export function survivorsOf(earlier: { pid: number; name: string }[]) {
  return liveProcesses().filter((now) =>
    earlier.some(({ pid, name }) => pid === now.pid && name === now.name),
  );
}
