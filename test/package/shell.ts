import { spawn, type SpawnOptions } from 'node:child_process';
import { once } from 'node:events';
import type { TestContext } from 'vitest';

/** As in a new shell: nothing from the npm script that runs us, and no server of the developer's. */
const INHERITED =
  /^(npm_(?!config_(registry|cache|userconfig|cafile)$)|INIT_CWD|NODE_ENV|VITEST|KLPFLEET_|DATABASE_URL|REDIS_URL|GIT_)/;
const PATH = process.env
  .PATH!.split(':')
  .filter((folder) => !folder.includes('node_modules/.bin'))
  .join(':');
const ENVIRONMENT = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !INHERITED.test(name))),
  PATH,
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
};

/** Runs programs, each in a process group of its own, and stops what is left of them when the test ends. */
export function shell({ onTestFinished }: Pick<TestContext, 'onTestFinished'>) {
  function start([program, ...args]: string[], options: SpawnOptions = {}) {
    const env = { ...ENVIRONMENT, ...options.env };
    const child = spawn(program!, args, {
      ...options,
      env,
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const seen = { stdout: '', all: '', closed: false };
    child.stdout.on('data', (chunk) => ((seen.stdout += chunk), (seen.all += chunk)));
    child.stderr.on('data', (chunk) => (seen.all += chunk));
    const closed = once(child, 'close').finally(() => (seen.closed = true));
    const failure = (why: string) => new Error(`${program} ${args.join(' ')} ${why}:\n${seen.all}`);

    /** As a terminal does on Ctrl-C. */
    async function interrupt() {
      if (!seen.closed) process.kill(-child.pid!, 'SIGINT');
      await closed;
    }
    onTestFinished(interrupt);

    return {
      pid: child.pid!,
      seen,
      interrupt,
      async succeeds() {
        const [status] = await closed;
        if (status !== 0) throw failure(`ended with ${status}`);
        return seen.stdout;
      },
      async prints(pattern: RegExp) {
        while (!pattern.test(seen.stdout)) {
          if (seen.closed) throw failure(`ended before ${pattern}`);
          await Promise.race([once(child.stdout, 'data'), closed]);
        }
        return pattern.exec(seen.stdout)!;
      },
    };
  }
  return { start, run: (command: string[], options?: SpawnOptions) => start(command, options).succeeds() };
}
