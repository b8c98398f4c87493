import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { Redis } from 'ioredis';
import { freePort } from '../../store/embedded/postgres.js';

const PORT_ATTEMPTS = 5;

export interface TestRedis {
  url: string;
  command(name: string, ...args: string[]): Promise<any>;
  /** Kills it, so that it loses everything. */
  stop(): Promise<void>;
  /** Starts it again, empty, on the same port. */
  start(): Promise<void>;
}

/** Resolves to null where the port was taken. */
function launch(port: number, args: string[]): Promise<ChildProcess | null> {
  const own = ['--port', `${port}`, '--bind', '127.0.0.1', '--save', '', '--dir', tmpdir()];
  const child = spawn('redis-server', [...args, ...own], { stdio: ['ignore', 'pipe', 'inherit'] });
  return new Promise((resolve, reject) => {
    let output = '';
    child.stdout.on('data', (chunk) => /Ready to accept/.test((output += chunk)) && resolve(child));
    child.on('close', () => (/already in use/.test(output) ? resolve(null) : reject(new Error(output))));
    child.on('error', (cause) =>
      reject(new Error('These tests need Redis: apt-get install redis-server', { cause })),
    );
  });
}

/** A real redis-server of the caller's own, on a free loopback port. */
export async function startRedis(args: string[] = []): Promise<TestRedis> {
  let port = 0;
  let child: ChildProcess | null = null;
  for (let attempt = 0; !child && attempt < PORT_ATTEMPTS; attempt++) {
    child = await launch((port = await freePort()), args);
  }
  if (!child) throw new Error('Found no free port for Redis.');
  const url = `redis://127.0.0.1:${port}`;
  return {
    url,
    async command(name, ...rest) {
      const client = new Redis(url);
      return client.call(name, ...rest).finally(() => client.disconnect());
    },
    async stop() {
      if (child?.kill('SIGKILL')) await once(child, 'exit');
      child = null;
    },
    async start() {
      child = await launch(port, args);
      if (!child) throw new Error(`Port ${port} was taken while Redis was away.`);
    },
  };
}
