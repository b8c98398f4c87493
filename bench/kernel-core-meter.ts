import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import type { Clock } from '../agent/runtime/clock.js';
import type { Host } from '../agent/host/host.js';
import type { DesiredPatch } from '../protocol/desired.js';
import type { PatchObject } from '../protocol/livepatch.js';

export type BenchPatch = DesiredPatch & { objects: PatchObject[] };

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;

export function liveHeapMb(): number {
  collectGarbage();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

/** CPU time, which other processes on the machine disturb less than they do the wall clock. */
export async function cpuMs(work: () => unknown): Promise<number> {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

/** A sleep on it takes no real time. */
export function instantClock(): Clock {
  let nowMs = 0;
  return { now: () => nowMs, sleep: async (ms) => void (nowMs += ms) };
}

export function patchOfVmlinux(...functions: string[]): BenchPatch {
  const objects = [{ name: 'vmlinux', funcs: functions.map((name) => ({ name })) }];
  return { name: 'fix', module: 'fix', replace: true, objects, states: [], build: null };
}

export function load(host: Host, patch: BenchPatch): Promise<void> {
  return host.load({ ...patch, kind: 'described', patch: patch.name });
}

export async function inTransition(host: Host): Promise<boolean> {
  return (await host.read('/sys/kernel/livepatch/fix/transition')) === '1\n';
}
