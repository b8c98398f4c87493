import type { Host } from '../host/host.js';

const SWITCH = /(?:^|\s)klpfleet\.disable(?:=(\S*))?(?=\s|$)/g;
const OFF = /^"?(0|n|no|off|false)"?$/i;

/** Why the kernel's command line forbids loads, or null. As with the kernel's own switches, the last counts. */
export async function commandLineSwitch(host: Host): Promise<string | null> {
  const last = [...(await host.read('/proc/cmdline')).matchAll(SWITCH)].at(-1);
  return last && !OFF.test(last[1] ?? '') ? 'the kernel command line has klpfleet.disable' : null;
}
