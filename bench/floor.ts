import { fileURLToPath } from 'node:url';
import { Child } from './child.js';
import { URL_PATTERN } from './deployment.js';
import { generateLoad, type Outcome, type Shot } from './load.js';

export const CONNECTIONS = 512;
const WARM_UP_SECONDS = 2;
const FLOOR_SECONDS = 4;

export interface Throughput extends Outcome {
  perSecond: number;
  /** The server process's own CPU time for each request. */
  cpuUs: number;
}

export async function throughput(
  server: Child,
  url: string,
  shot: () => Shot,
  seconds: number,
  requests = Infinity,
): Promise<Throughput> {
  const cpuBefore = server.cpuMs;
  const outcome = await generateLoad({
    url,
    connections: CONNECTIONS,
    shot,
    expected: '"status":"ok"',
    requests,
    seconds,
  });
  return {
    ...outcome,
    perSecond: outcome.answered / outcome.seconds,
    cpuUs: ((server.cpuMs - cpuBefore) * 1000) / outcome.answered,
  };
}

/** The runs as one. */
export function together(runs: Throughput[]): Throughput {
  const sum = (part: (run: Throughput) => number): number =>
    runs.reduce((total, run) => total + part(run), 0);
  const [answered, seconds] = [sum((run) => run.answered), sum((run) => run.seconds)];
  const cpuUs = sum((run) => run.cpuUs * run.answered) / answered;
  return {
    answered,
    seconds,
    errors: sum((run) => run.errors),
    latenciesMs: [],
    perSecond: answered / seconds,
    cpuUs,
  };
}

/** Measures the floor before, between and after the turns of `rival`, because a machine's speed drifts. */
export async function besideFloor<Result>(
  shot: () => Shot,
  turns: number,
  rival: () => Promise<Result>,
): Promise<{ floor: Throughput; results: Result[] }> {
  const server = new Child(['--import', 'tsx', fileURLToPath(new URL('floor-server.ts', import.meta.url))]);
  try {
    const url = await server.prints(URL_PATTERN);
    await throughput(server, url, shot, WARM_UP_SECONDS);
    const floors = [await throughput(server, url, shot, FLOOR_SECONDS)];
    const results: Result[] = [];
    while (results.length < turns) {
      results.push(await rival());
      floors.push(await throughput(server, url, shot, FLOOR_SECONDS));
    }
    const floor = together(floors);
    if (floor.errors > 0) throw new Error(`The floor refused ${floor.errors} requests.`);
    return { floor, results };
  } finally {
    await server.stop();
  }
}
