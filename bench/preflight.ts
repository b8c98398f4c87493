import type { Clock } from '../agent/runtime/clock.js';
import type { Host } from '../agent/host/host.js';
import { InProcessMachine } from '../agent/host/in-process-machine.js';
import { forecastPatch } from '../agent/preflight/forecast.js';
import { MachineSpec } from '../protocol/fleet-file.js';
import type { Forecast, Verdict } from '../protocol/forecast.js';
import { cpuMs, instantClock, inTransition, liveHeapMb, load, patchOfVmlinux } from './kernel-core-meter.js';

const NODES = 1000;
/** A transition that is still open this long after the load has stalled: the fake signal has come twice. */
const STALL_AFTER_MS = 31_000;
const LOAD_DELAYS_MS = [0, 600_000];
const THREAD_COUNTS = [2000, 20_000];
const PATCH = patchOfVmlinux('vfs_read', 'vfs_write', 'tcp_sendmsg');

/** For each verdict, how the loads that followed it went. */
export type Accuracy = Record<Verdict, { completed: number; stalled: number }>;

export interface PreflightFigures {
  accuracy: { loadDelayMs: number; verdicts: Accuracy }[];
  bounds: { threads: number; cpuMs: number; sleptMs: number; heapMb: number }[];
}

function forecast(host: Host, clock: Clock): Promise<Forecast> {
  return forecastPatch({ host, clock, patch: PATCH, loaded: [], own: [], replaceForeign: false });
}

async function measureAccuracy(loadDelayMs: number): Promise<Accuracy> {
  const none = (): Accuracy[Verdict] => ({ completed: 0, stalled: 0 });
  const verdicts = { ready: none(), stall: none(), reject: none(), unknown: none() };
  const spec = MachineSpec.parse({ workload: 'busy' });
  for (let seed = 0; seed < NODES; seed++) {
    const clock = instantClock();
    const { host } = new InProcessMachine({ spec, seed, clock });
    await clock.sleep(3_600_000);
    const { verdict } = await forecast(host, clock);
    await clock.sleep(loadDelayMs);
    await load(host, PATCH);
    await clock.sleep(STALL_AFTER_MS);
    verdicts[verdict][(await inTransition(host)) ? 'stalled' : 'completed']++;
  }
  return verdicts;
}

/** The worst case: every thread is inside a patched function, so none is ever dropped from the samples. */
async function measureBounds(threads: number): Promise<PreflightFigures['bounds'][number]> {
  const spec = MachineSpec.parse({ tasks: [{ comm: 'writer', in: 'vmlinux:vfs_write', count: threads }] });
  const clock = instantClock();
  const { host } = new InProcessMachine({ spec, seed: 0, clock });
  const spentMs = await cpuMs(() => forecast(host, clock));
  const sleptMs = clock.now();

  const beforeMb = liveHeapMb();
  let heapMb = 0;
  const weighing: Clock = {
    now: clock.now,
    sleep: (ms) => {
      heapMb = Math.max(heapMb, liveHeapMb() - beforeMb);
      return clock.sleep(ms);
    },
  };
  const { blockerCount } = await forecast(host, weighing);
  if (blockerCount !== threads) throw new Error(`${blockerCount} of ${threads} blockers were found`);
  return { threads, cpuMs: spentMs, sleptMs, heapMb };
}

export async function benchPreflight(print: (line: string) => void = console.log): Promise<PreflightFigures> {
  const figures: PreflightFigures = { accuracy: [], bounds: [] };
  for (const loadDelayMs of LOAD_DELAYS_MS) {
    const verdicts = await measureAccuracy(loadDelayMs);
    figures.accuracy.push({ loadDelayMs, verdicts });
    print(`${NODES} busy in-process nodes, loaded ${loadDelayMs / 1000} s after the forecast:`);
    for (const [verdict, { completed, stalled }] of Object.entries(verdicts)) {
      print(
        `  ${verdict}: ${completed + stalled} forecasts, of which ${completed} completed and ${stalled} stalled`,
      );
    }
  }
  print('One forecast on an in-process node whose threads all block:');
  for (const threads of THREAD_COUNTS) {
    const bound = await measureBounds(threads);
    figures.bounds.push(bound);
    print(
      `  ${threads} threads: ${bound.cpuMs.toFixed(0)} ms of CPU, ${bound.sleptMs} ms asleep, ${bound.heapMb.toFixed(1)} MB held`,
    );
  }
  return figures;
}

if (process.argv[1] === import.meta.filename) await benchPreflight();
