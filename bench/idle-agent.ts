// The single-file agent with nothing to do, beside an empty Node process, against a real control plane.
import { type ChildProcess, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmod, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from '../protocol/client.js';
import type { KernelKind } from '../protocol/kernel-kind.js';
import { bundleAgent } from '../scripts/agent-bundle.js';
import { PACKAGE_ROOT } from '../store/package-root.js';

const MEMORY_TARGET = 1.5;
const SETTLE_MS = 10_000;
const MEASURE_MS = 60_000;

export interface IdleAgentFigures {
  /** The real kernel's host needs root. */
  kernel: KernelKind;
  emptyMb: number;
  /** The most that it held in any second of the measurement. */
  agentMb: number;
  ratio: number;
  /** Of one core. */
  cpuPercent: number;
  met: boolean;
}

async function residentMb({ pid }: ChildProcess): Promise<number> {
  return Number(/VmRSS:\s+(\d+)/.exec(await readFile(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024;
}

/** From the scheduler's nanoseconds: an idle agent uses less than the ticks in `stat` can show. */
async function cpuMs({ pid }: ChildProcess): Promise<number> {
  const threads = await readdir(`/proc/${pid}/task`);
  const times = await Promise.all(
    threads.map((tid) => readFile(`/proc/${pid}/task/${tid}/schedstat`, 'utf8')),
  );
  return times.reduce((sum, text) => sum + parseInt(text) / 1e6, 0);
}

async function firstMatch(output: NodeJS.ReadableStream, pattern: RegExp): Promise<string> {
  const seen: string[] = [];
  for await (const line of createInterface(output)) {
    const match = pattern.exec(line);
    if (match) return output.resume() && match[0];
    seen.push(line);
  }
  throw new Error(`A process ended before it printed ${String(pattern)}:\n${seen.join('\n')}`);
}

async function measure(folder: string, children: ChildProcess[]): Promise<IdleAgentFigures> {
  const adminToken = randomBytes(24).toString('base64url');
  const start = (
    args: string[],
    env = {},
  ): ChildProcess & Record<'stdout' | 'stderr', NodeJS.ReadableStream> => {
    // None of the caller's variables, which could point at a real database or a real server.
    const child = spawn(process.execPath, args, {
      cwd: PACKAGE_ROOT,
      env: { PATH: process.env.PATH, ...env },
    });
    children.unshift(child);
    return child;
  };
  const serve = start(
    ['--import', 'tsx', 'cli/main.ts', 'serve', '--port', '0', '--data', join(folder, 'data')],
    {
      KLPFLEET_ADMIN_TOKEN: adminToken,
    },
  );
  serve.stderr.resume();
  const bundle = join(folder, 'klpfleet-agent.mjs');
  await bundleAgent(bundle);
  const server = await firstMatch(serve.stdout, /http:\/\/127\.0\.0\.1:\d+/);
  const { token } = await createClient(server, adminToken).call('createJoinToken', { body: {} });

  const kernel = process.geteuid?.() === 0 ? 'linux' : 'in-process';
  const flags = ['--server', server, '--state-dir', join(folder, 'state'), '--kernel', kernel];
  const agent = start([bundle, 'agent', ...flags], { KLPFLEET_JOIN_TOKEN: token });
  const empty = start(['-e', 'setInterval(() => {}, 60_000)']);
  await firstMatch(agent.stderr, /Enrolled/);
  await sleep(SETTLE_MS);

  const [startedMs, cpuBeforeMs] = [performance.now(), await cpuMs(agent)];
  let agentMb = 0;
  while (performance.now() < startedMs + MEASURE_MS) {
    await sleep(1000);
    agentMb = Math.max(agentMb, await residentMb(agent));
  }
  const cpuPercent = (100 * ((await cpuMs(agent)) - cpuBeforeMs)) / (performance.now() - startedMs);
  const emptyMb = await residentMb(empty);
  const ratio = agentMb / emptyMb;
  return { kernel, emptyMb, agentMb, ratio, cpuPercent, met: ratio < MEMORY_TARGET };
}

export async function benchIdleAgent(print: (line: string) => void = console.log): Promise<IdleAgentFigures> {
  if (process.platform !== 'linux') throw new Error('This benchmark reads /proc, so it needs Linux.');
  const folder = await mkdtemp(join(tmpdir(), 'klpfleet-bench-'));
  // Under root, PostgreSQL runs as another user, who must be able to reach its data.
  await chmod(folder, 0o711);
  const children: ChildProcess[] = [];
  try {
    const figures = await measure(folder, children);
    const { kernel, emptyMb, agentMb, ratio, cpuPercent } = figures;
    print(`An idle agent (--kernel ${kernel}), over ${MEASURE_MS / 1000} s:`);
    print(`  ${agentMb.toFixed(1)} MB resident, and ${emptyMb.toFixed(1)} MB for an empty Node process`);
    print(`  ${ratio.toFixed(2)} times as much (target: under ${MEMORY_TARGET})`);
    print(`  ${cpuPercent.toFixed(3)}% of one core`);
    return figures;
  } finally {
    for (const child of children) if (child.kill()) await once(child, 'exit');
    await rm(folder, { recursive: true, force: true });
  }
}

if (process.argv[1] === import.meta.filename) process.exitCode = (await benchIdleAgent()).met ? 0 : 1;
