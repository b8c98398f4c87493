import type { Host } from '../host/host.js';
import type { AgentState } from '../state/state.js';
import { readThread } from './blockers.js';
import { commandLineSwitch } from './command-line.js';
import { readLivepatches } from './livepatches.js';

/** `fail`: patches will not load. `warn`: they may, but someone should know. */
export interface Finding {
  check: string;
  result: 'ok' | 'warn' | 'fail';
  detail: string;
}

/** `trouble` is what is wrong and how to mend it, or nothing. */
export function finding(
  check: string,
  fine: string,
  result: 'warn' | 'fail',
  trouble: string | false | null | undefined,
): Finding {
  return trouble ? { check, result, detail: trouble } : { check, result: 'ok', detail: fine };
}

/** Reads what decides whether this kernel takes livepatches. It changes nothing. */
export async function examineKernel(host: Host, { boot }: AgentState): Promise<Finding[]> {
  const value = (path: string): Promise<string | null> =>
    host.read(path).then(
      (text) => text.trim(),
      () => null,
    );
  const sameBoot = (await value('/proc/sys/kernel/random/boot_id')) === boot.id;
  const { supported, patches } = await readLivepatches(host, sameBoot ? boot.modules : []);
  if (!supported) {
    return [
      {
        check: 'livepatch',
        result: 'fail',
        detail: `${host.release} has no /sys/kernel/livepatch. Boot a kernel with CONFIG_LIVEPATCH.`,
      },
    ];
  }
  const foreign = patches.flatMap(({ name, module }) => (name === null ? module : [])).join(', ');
  const moving = patches.find(({ transition }) => transition);
  const enforced =
    (await value('/sys/module/module/parameters/sig_enforce')) === 'Y' ||
    /\[(integrity|confidentiality)\]/.test((await value('/sys/kernel/security/lockdown')) ?? '');
  const logTrouble = await host.readLog(-1).then(
    () => null,
    (error: Error) => `${error.message}. Without the log, nothing is loaded.`,
  );
  const kthreadd = await readThread(host, { pid: 2, tgid: 2 }).catch(() => null);

  return [
    finding('livepatch', `supported by ${host.release} on ${host.arch}`, 'fail', null),
    finding(
      'ftrace',
      'on',
      'fail',
      (await value('/proc/sys/kernel/ftrace_enabled')) === '0' &&
        'It is off. Run: sysctl kernel.ftrace_enabled=1',
    ),
    finding(
      'modules',
      'may be loaded',
      'fail',
      (await value('/proc/sys/kernel/modules_disabled')) === '1' &&
        'kernel.modules_disabled is set, until the next reboot.',
    ),
    finding(
      'module signatures',
      'not required',
      'warn',
      enforced && 'The kernel loads only modules that a key in its keyring has signed.',
    ),
    finding('command line', 'allows loads', 'warn', await commandLineSwitch(host)),
    finding('kernel log', 'readable', 'fail', logTrouble),
    finding(
      'threads',
      'all are visible',
      'warn',
      !kthreadd?.kthread &&
        "The host's threads are hidden, so blockers cannot be named. Run outside a PID namespace.",
    ),
    finding(
      'stacks',
      'readable',
      'warn',
      (await value('/proc/1/stack')) === null &&
        '/proc/PID/stack cannot be read, so blockers have no stacks.',
    ),
    finding(
      'foreign patches',
      'none',
      'warn',
      foreign !== '' && `${foreign}: a cumulative patch needs foreignPatches: replace in its policy.`,
    ),
    finding(
      'transition',
      'none is open',
      'warn',
      moving && `${moving.module} is in transition. "klpfleet agent status" names its blockers.`,
    ),
    finding(
      'reboot',
      'not needed',
      'warn',
      sameBoot && boot.needsReboot && 'A transition was forced. Nothing is loaded until a reboot.',
    ),
  ];
}
