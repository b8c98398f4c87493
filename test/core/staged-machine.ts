import type { Clock } from '../../agent/runtime/clock.js';
import { InProcessMachine } from '../../agent/host/in-process-machine.js';
import { DesiredPatch } from '../../protocol/desired.js';
import { MachineSpec } from '../../protocol/fleet-file.js';
import { patchOf } from './small-kernel.js';

export function desired(name: string, functions: string[], more: Partial<DesiredPatch> = {}): DesiredPatch {
  const { objects } = patchOf(name, functions);
  return DesiredPatch.parse({ name, module: name, replace: true, objects, states: [], build: null, ...more });
}

/** A machine on a clock of its own, on which a sleep takes no real time. */
export function stagedMachine(spec: object = {}, seed = 1) {
  let nowMs = 0;
  const clock: Clock = { now: () => nowMs, sleep: async (ms) => void (nowMs += ms) };
  const machine = new InProcessMachine({ spec: MachineSpec.parse(spec), seed, clock });
  const load = (patch: DesiredPatch) =>
    machine.host.load({ ...patch, kind: 'described', patch: patch.name, objects: patch.objects! });
  /** How many seconds the open transition takes, or Infinity if that is more than `mostSeconds`. */
  const awaitTransition = async (mostSeconds = 20) => {
    for (let seconds = 0; seconds <= mostSeconds; seconds++) {
      if (!machine.kernel.livepatch.transition) return seconds;
      await clock.sleep(1000);
    }
    return Infinity;
  };
  return { machine, clock, load, awaitTransition };
}
