import { InProcessMachine } from '../agent/host/in-process-machine.js';
import { MachineSpec } from '../protocol/fleet-file.js';
import { cpuMs, instantClock, inTransition, liveHeapMb, load, patchOfVmlinux } from './kernel-core-meter.js';

const KERNELS = 10_000;
const MEMORY_TARGET_MB = 500;
const MOST_TASKS = 10_000;
const TASK_COUNTS = [1000, 2000, 5000, MOST_TASKS];
/** Ten times the tasks may cost ten times as much, and half again for noise. Quadratic would be 100. */
const GROWTH_TARGET = 15;
const REPEATS = 9;
const PATCH = patchOfVmlinux('vfs_read', 'vfs_write', 'tcp_sendmsg');

export interface KernelCoreFigures {
  kernels: number;
  /** Of the whole process, with every kernel patched. */
  residentMb: number;
  heapKbPerKernel: number;
  /** To catch up on an idle hour, load the patch and complete its transition, on all the kernels. */
  patchAllMs: number;
  transitions: { tasks: number; ms: number }[];
  /** The cost with the most tasks over the cost with the fewest. */
  growth: number;
  met: boolean;
}

async function measureFleet(): Promise<
  Pick<KernelCoreFigures, 'residentMb' | 'heapKbPerKernel' | 'patchAllMs'>
> {
  const [clock, spec, emptyMb] = [instantClock(), MachineSpec.parse({}), liveHeapMb()];
  const hosts = Array.from(
    { length: KERNELS },
    (_, seed) => new InProcessMachine({ spec, seed, clock }).host,
  );
  await clock.sleep(3_600_000);
  const patchAllMs = await cpuMs(async () => {
    for (const host of hosts) await load(host, PATCH);
    await clock.sleep(2000);
    for (const host of hosts) if (await inTransition(host)) throw new Error('a default kernel stalled');
  });
  const residentMb = process.memoryUsage().rss / 2 ** 20;
  return { residentMb, heapKbPerKernel: ((liveHeapMb() - emptyMb) * 1024) / hosts.length, patchAllMs };
}

/** Half of the tasks switch at the first stack check, and half block for five retries. */
async function transitionMs(tasks: number): Promise<number> {
  const half = { comm: 'worker', count: tasks / 2 };
  const blocking = { ...half, in: 'vmlinux:vfs_write', for: '5s' };
  const spec = MachineSpec.parse({ tasks: [blocking, { ...half, in: 'vmlinux:do_futex' }] });
  const clock = instantClock();
  // Every size is run on the same number of tasks in all, so each run is as long and fills the caches alike.
  const hosts = Array.from(
    { length: MOST_TASKS / tasks },
    (_, seed) => new InProcessMachine({ spec, seed, clock }).host,
  );
  liveHeapMb();
  const spentMs = await cpuMs(async () => {
    for (const host of hosts) await load(host, PATCH);
    for (const host of hosts) while (await inTransition(host)) await clock.sleep(1000);
  });
  return spentMs / hosts.length;
}

export async function benchKernelCore(
  print: (line: string) => void = console.log,
): Promise<KernelCoreFigures> {
  const fleet = await measureFleet();
  print(`${KERNELS} default in-process kernels, patched:`);
  print(`  ${fleet.residentMb.toFixed(0)} MB resident in all (target: under ${MEMORY_TARGET_MB})`);
  print(
    `  ${fleet.heapKbPerKernel.toFixed(1)} KB of heap each, ${fleet.patchAllMs.toFixed(0)} ms of CPU to patch them all`,
  );

  // The sizes take turns, so that none of them alone pays for the compiler or for a busy moment.
  const transitions = TASK_COUNTS.map((tasks) => ({ tasks, ms: Infinity }));
  for (let repeat = 0; repeat < REPEATS; repeat++) {
    for (const size of transitions) size.ms = Math.min(size.ms, await transitionMs(size.tasks));
  }
  const growth = (transitions.at(-1)?.ms ?? NaN) / (transitions[0]?.ms ?? NaN);
  print(`CPU time of one transition, best of ${REPEATS}:`);
  for (const { tasks, ms } of transitions) {
    print(`  ${tasks} tasks: ${ms.toFixed(2)} ms, ${((ms * 1000) / tasks).toFixed(2)} µs a task`);
  }
  print(`  ten times the tasks cost ${growth.toFixed(1)} times as much (target: under ${GROWTH_TARGET})`);
  const met = fleet.residentMb < MEMORY_TARGET_MB && growth < GROWTH_TARGET;
  return { kernels: KERNELS, ...fleet, transitions, growth, met };
}

if (process.argv[1] === import.meta.filename) process.exitCode = (await benchKernelCore()).met ? 0 : 1;
