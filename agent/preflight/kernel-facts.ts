import type { PatchObject } from '../../protocol/livepatch.js';
import type { LoadedPatch } from '../../protocol/report.js';
import type { Host } from '../host/host.js';
import { readModules } from '../inspect/livepatches.js';
import { unlessGone } from '../inspect/vanishing.js';
import { readSymbolFacts, type SymbolFacts } from './symbol-facts.js';

/** All that a twin is built from, but for the threads. */
export interface KernelFacts {
  readonly symbols: SymbolFacts;
  /** The loaded modules that the twin needs, the livepatches in sysfs aside. */
  readonly modules: readonly string[];
  readonly ftraceEnabled: boolean;
  readonly enforceSignatures: boolean;
  /** `kernel.modules_disabled`: nothing can be loaded until the next boot. */
  readonly modulesDisabled: boolean;
}

export async function readKernelFacts(
  host: Host,
  module: string,
  objects: readonly PatchObject[],
  loaded: readonly LoadedPatch[],
): Promise<KernelFacts> {
  const optional = async (path: string): Promise<string> => (await unlessGone(host.read(path)))?.trim() ?? '';
  const touched = [...objects, ...loaded.flatMap((patch) => patch.objects)];
  const present = await readModules(host);
  // The agent removes a stale copy of the patch's module before it loads, unless something holds that copy.
  if (present.get(module)?.livepatch && (await optional(`/sys/module/${module}/refcnt`)) === '0') {
    present.delete(module);
  }
  for (const patch of loaded) present.delete(patch.module);

  const lockedDown = /\[(integrity|confidentiality)\]/.test(await optional('/sys/kernel/security/lockdown'));
  return {
    symbols: await readSymbolFacts(host, touched),
    modules: [...new Set([module, ...touched.map(({ name }) => name)])].filter((name) => present.has(name)),
    ftraceEnabled: (await host.read('/proc/sys/kernel/ftrace_enabled')).trim() !== '0',
    enforceSignatures: lockedDown || (await optional('/sys/module/module/parameters/sig_enforce')) === 'Y',
    modulesDisabled: (await optional('/proc/sys/kernel/modules_disabled')) === '1',
  };
}
