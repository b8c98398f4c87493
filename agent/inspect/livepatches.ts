import type { DesiredPatch } from '../../protocol/desired.js';
import type { LoadedObject, LoadedPatch, Transition } from '../../protocol/report.js';
import type { Host } from '../host/host.js';
import type { OwnModule } from '../state/state.js';
import { unlessGone } from './vanishing.js';

export const LIVEPATCH_DIR = '/sys/kernel/livepatch';

export interface Livepatches {
  supported: boolean;
  /** Oldest first. */
  patches: LoadedPatch[];
}

export interface KernelModule {
  /** False while it is being loaded or removed. */
  live: boolean;
  livepatch: boolean;
}

/** Newest first, as the kernel lists them. */
export async function readModules(host: Host): Promise<Map<string, KernelModule>> {
  const modules = new Map<string, KernelModule>();
  for (const line of ((await unlessGone(host.read('/proc/modules'))) ?? '').split('\n')) {
    const [name, , , , state, , taints = ''] = line.split(' ');
    if (name) modules.set(name, { live: state === 'Live', livepatch: taints.includes('K') });
  }
  return modules;
}

export async function readBuildId(host: Host, module: string): Promise<string | null> {
  const note = await unlessGone(host.read(`/sys/module/${module}/notes/.note.gnu.build-id`));
  return note === null ? null : Buffer.from(note).toString('base64');
}

export async function readFlag(host: Host, path: string): Promise<boolean | null> {
  const text = await unlessGone(host.read(`${LIVEPATCH_DIR}/${path}`));
  return text === null ? null : text.trim() === '1';
}

export function directionOf(patch: LoadedPatch): Transition['direction'] {
  return patch.enabled ? 'patching' : 'unpatching';
}

/** An in-process kernel loads no file, whatever builds the patch has. */
export function sha256On(host: Host, patch: DesiredPatch): string | null {
  return host.kind === 'linux' ? (patch.build?.sha256 ?? null) : null;
}

/** A function's folder is `NAME,POSITION`. */
function funcOf(folder: string): LoadedObject['funcs'][number] {
  const [, name = folder, sympos = '0'] = /^(.*),(\d{1,9})$/.exec(folder) ?? [];
  return { name, sympos: Number(sympos) };
}

type ModuleList = () => Promise<Map<string, KernelModule>>;

async function readObject(
  host: Host,
  path: string,
  name: string,
  modules: ModuleList,
): Promise<LoadedObject | null> {
  const entries = await unlessGone(host.list(`${LIVEPATCH_DIR}/${path}`));
  if (entries === null) return null;
  const funcs = entries
    .flatMap((entry) => (entry.directory ? [entry.name] : []))
    .sort()
    .map(funcOf);
  const shown = entries.some((entry) => entry.name === 'patched');
  const patched = (): Promise<boolean | null> => readFlag(host, `${path}/patched`);
  if (shown && (await patched())) return { name, state: 'patched', funcs };
  if (name !== 'vmlinux' && !(await modules()).get(name)?.live) return { name, state: 'dormant', funcs };
  // Read again, or a module that arrived between the two reads would look unprotected.
  const patchedNow = shown ? await patched() : true;
  if (patchedNow === null) return null;
  if (!patchedNow && name !== 'vmlinux' && !(await readModules(host)).get(name)?.live) {
    return { name, state: 'dormant', funcs };
  }
  return { name, state: patchedNow ? 'patched' : 'unpatched', funcs };
}

interface Found {
  patch: LoadedPatch;
  stackOrder: number | null;
}

async function readPatch(host: Host, module: string, modules: ModuleList): Promise<Found | null> {
  const entries = await unlessGone(host.list(`${LIVEPATCH_DIR}/${module}`));
  if (entries === null) return null;
  const has = (file: string): boolean => entries.some(({ name, directory }) => name === file && !directory);
  const transition = await readFlag(host, `${module}/transition`);
  const enabled = await readFlag(host, `${module}/enabled`);
  // A patch that is neither is on its way out of sysfs.
  if (transition === null || enabled === null || (!transition && !enabled)) return null;
  const objects: LoadedObject[] = [];
  for (const name of entries.flatMap((entry) => (entry.directory ? [entry.name] : [])).sort()) {
    const object = await readObject(host, `${module}/${name}`, name, modules);
    if (object) objects.push(object);
  }
  const replace = has('replace') ? await readFlag(host, `${module}/replace`) : null;
  const order = has('stack_order')
    ? await unlessGone(host.read(`${LIVEPATCH_DIR}/${module}/stack_order`))
    : null;
  const patch = { name: null, module, sha256: null, enabled, transition, replace, objects };
  return { patch, stackOrder: order === null ? null : Number(order) };
}

/** Every livepatch in the kernel. Those that are among `own` get their names. */
export async function readLivepatches(host: Host, own: readonly OwnModule[]): Promise<Livepatches> {
  const entries = await unlessGone(host.list(LIVEPATCH_DIR));
  if (entries === null) return { supported: false, patches: [] };
  let listed: ReturnType<ModuleList> | undefined;
  const modules: ModuleList = () => (listed ??= readModules(host));

  const found: Found[] = [];
  for (const { name: module, directory } of entries) {
    const one = directory ? await readPatch(host, module, modules) : null;
    if (!one) continue;
    const ours = own.find(({ patch }) => patch.module === module);
    if (ours && (ours.buildId === null || ours.buildId === (await readBuildId(host, module)))) {
      one.patch.name = ours.patch.name;
      one.patch.sha256 = sha256On(host, ours.patch);
    }
    found.push(one);
  }
  if (found.length > 1) {
    const loadOrder = [...(await modules()).keys()].reverse();
    const rank = ({ stackOrder, patch }: Found): number => stackOrder ?? loadOrder.indexOf(patch.module);
    found.sort((a, b) => rank(a) - rank(b));
  }
  return { supported: true, patches: found.map(({ patch }) => patch) };
}
