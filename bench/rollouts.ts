import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ansibleSeconds } from './ansible.js';
import { Child } from './child.js';
import { KLPFLEET, withDeployment } from './deployment.js';
import { besideFloor } from './floor.js';
import { ScriptedFleet } from './scripted-fleet.js';
import { type Verdicts, whole } from './verdicts.js';

const POLICY = { waves: [1, '5%', '25%', '100%'], maxInFlight: 2000, soak: '0s' };
const POLL_MS = 50;
const SETTLE_MS = 3000;
const LIMIT_MS = 600_000;
const FLOOR_REQUESTS = 30_000;

interface Run {
  seconds: number;
  waves: number[];
  /** Peak resident memory of the API, the worker and the simulator together. */
  peakMb: number;
  cpu: string;
}

/** From the request that starts the rollout until it shows `succeeded`, with every node patched. */
function rollOut(nodes: number, workload = 'default'): Promise<Run> {
  return withDeployment(async ({ url, client, joinToken, api, worker, folder }) => {
    const fleet = join(folder, 'fleet.json');
    await writeFile(fleet, JSON.stringify({ groups: [{ count: nodes, workload }] }));
    const simulator = new Child([KLPFLEET, 'simulate', '--server', url, '--fleet', fleet], {
      KLPFLEET_JOIN_TOKEN: joinToken,
    });
    try {
      await simulator.prints(/Enrolled /);
      await sleep(SETTLE_MS);
      const processes = Object.entries({ API: api, worker, simulator }).map(([name, child]) => ({
        name,
        child,
        cpuMs: child.cpuMs,
      }));
      const began = performance.now();
      let rollout = await client.call('createRollout', {
        body: { patch: 'fix', selector: {}, policy: POLICY },
      });
      while (rollout.state === 'running' && performance.now() - began < LIMIT_MS) {
        await sleep(POLL_MS);
        rollout = await client.call('getRollout', { params: { id: rollout.id } });
      }
      const seconds = (performance.now() - began) / 1000;
      if (rollout.counts.patched !== nodes)
        throw new Error(`The rollout is ${rollout.state}: ${rollout.reason}`);
      return {
        seconds,
        waves: rollout.waves.map(({ counts }) => counts.total),
        peakMb: processes.reduce((sum, { child }) => sum + child.peakMb, 0),
        cpu: processes
          .map(({ name, child, cpuMs }) => `${name} ${((child.cpuMs - cpuMs) / 1000).toFixed(1)} s`)
          .join(', '),
      };
    } finally {
      await simulator.stop();
    }
  });
}

export async function benchRollouts(verdicts: Verdicts): Promise<void> {
  console.log('        Simulated (in-process) nodes, each with its own agent, kernel and held poll.');
  const { floor, results } = await besideFloor(new ScriptedFleet(FLOOR_REQUESTS, 'floor').unchanged, 1, () =>
    rollOut(10_000),
  );
  const [large] = results as [Run];
  const floorSeconds = FLOOR_REQUESTS / floor.perSecond;
  verdicts.add(
    'four waves to 10,000 nodes',
    "within 10 times the floor's time for 30,000 requests",
    `${(large.seconds / floorSeconds).toFixed(1)} times: ${large.seconds.toFixed(1)} s against ${floorSeconds.toFixed(2)} s; CPU: ${large.cpu}`,
    large.seconds <= 10 * floorSeconds,
  );

  const medium = await rollOut(1000);
  const [time, memory] = [large.seconds / medium.seconds, large.peakMb / medium.peakMb];
  verdicts.add(
    'from 1,000 to 10,000 nodes',
    'time and memory grow at most tenfold',
    `time ${time.toFixed(1)} times, from ${medium.seconds.toFixed(1)} s; memory ${memory.toFixed(1)} times, from ${whole(medium.peakMb)} to ${whole(large.peakMb)} MB`,
    time <= 10 && memory <= 10,
  );

  const small = await rollOut(100);
  const ansible = await ansibleSeconds(small.waves);
  if (ansible === null)
    return console.log(
      `        100 nodes took ${small.seconds.toFixed(1)} s. ansible-playbook is not installed.`,
    );
  verdicts.add(
    '100 nodes, beside ansible-playbook',
    'at least 10 times faster',
    `${(ansible / small.seconds).toFixed(1)} times: ${small.seconds.toFixed(1)} s against ${ansible.toFixed(1)} s`,
    ansible >= 10 * small.seconds,
  );
  const { seconds } = await rollOut(100, 'none');
  const ratio = (ansible / seconds).toFixed(1);
  console.log(
    `        on kernels with no tasks, which wait for no retry: ${ratio} times, ${seconds.toFixed(1)} s`,
  );
}
