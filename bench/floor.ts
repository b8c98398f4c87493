import { fileURLToPath } from 'node:url';
import { Child } from './child.js';
import { URL_PATTERN } from './deployment.js';
import { generateLoad, type Outcome, type Shot } from './load.js';

export const CONNECTIONS = 512;
const WARM_UP_SECONDS = 2;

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

export async function measureFloor(shot: () => Shot, seconds: number): Promise<Throughput> {
  const server = new Child(['--import', 'tsx', fileURLToPath(new URL('floor-server.ts', import.meta.url))]);
  try {
    const url = await server.prints(URL_PATTERN);
    await throughput(server, url, shot, WARM_UP_SECONDS);
    const floor = await throughput(server, url, shot, seconds);
    if (floor.errors > 0) throw new Error(`The floor refused ${floor.errors} requests.`);
    return floor;
  } finally {
    await server.stop();
  }
}
