import type { DesiredPatch } from '../../protocol/desired.js';
import type { LoadedPatch } from '../../protocol/report.js';
import { HostError } from '../host/host.js';
import { LIVEPATCH_DIR, readBuildId, readModules, sha256On } from '../inspect/livepatches.js';
import { unlessGone } from '../inspect/vanishing.js';
import { backoffMs } from '../randomness.js';
import { type Context, readNewLog, type Work } from './context.js';
import { JobFailure, refusalOf, troubleIn } from './failure.js';
import { newTransition } from './transition.js';

/** With the backoff below, the agent waits for a busy kernel for about half a minute. */
const BUSY_TRIES = 9;
const FIRST_BUSY_MS = 250;
const LONGEST_BUSY_MS = 8000;

/** Has the job try again soon, or throws `failure` if it has tried often enough. */
export function putOff(
  { clock, random }: Context,
  { job }: Work,
  detail: string,
  failure: JobFailure | null,
): void {
  if (++job.putOff > BUSY_TRIES && failure) throw failure;
  job.detail = detail;
  job.notBeforeAt = clock.now() + backoffMs(random, job.putOff, FIRST_BUSY_MS, LONGEST_BUSY_MS);
}

/** Resolves to false if the module is still referenced. */
async function unload({ host, state: { boot } }: Context, module: string): Promise<boolean> {
  try {
    await host.unload(module);
  } catch (error) {
    if (!(error instanceof HostError)) throw error;
    if (error.errno !== 'ENOENT') return false;
  }
  boot.modules = boot.modules.filter(({ patch }) => patch.module !== module);
  return true;
}

/** Removes our modules that are no longer livepatches. Resolves to false if some remain. */
export async function removeStaleModules(
  context: Context,
  patches: readonly LoadedPatch[],
): Promise<boolean> {
  let clean = true;
  for (const { patch } of context.state.boot.modules) {
    if (patches.some(({ module }) => module === patch.module)) continue;
    if (!(await unload(context, patch.module))) clean = false;
  }
  return clean;
}

/** Resolves to false if the job has been put off. */
async function freeModuleName(context: Context, work: Work, { module }: DesiredPatch): Promise<boolean> {
  const holder = (await readModules(context.host)).get(module);
  if (!holder) return true;
  // The name comes from the server, which must not be able to have a driver removed.
  if (!holder.livepatch && !context.state.boot.modules.some(({ patch }) => patch.module === module)) {
    throw new JobFailure('name-conflict', `A module named ${module} is loaded, and it is not a livepatch.`);
  }
  if (holder.live && (await unload(context, module))) return true;
  const message = `The disabled module ${module} is still referenced, so it cannot be loaded again before a reboot.`;
  putOff(context, work, `Waiting for ${module} to be released.`, new JobFailure('pinned-module', message));
  return false;
}

/** `stillWanted` is asked last thing before the marker, because a new desired state may come at any time. */
export async function loadPatch(
  context: Context,
  work: Work,
  patch: DesiredPatch,
  patches: readonly LoadedPatch[],
  stillWanted: () => boolean,
): Promise<void> {
  const { host, clock, state, ledger, images, log } = context;
  if (!(await freeModuleName(context, work, patch))) return;
  const image = await images.verified(patch);
  const trouble = troubleIn(await readNewLog(context));
  if (trouble && work.order !== null && work.job.applied.length > 0) throw trouble;
  if (!stillWanted()) return;

  const { boot, marker: earlierMarker } = state;
  const own = { patch, buildId: null as string | null };
  const others = boot.modules.filter((other) => other.patch.module !== patch.module);
  const transition = newTransition(context, work, patch, 'patching', patches);
  const { before } = transition;
  Object.assign(boot, { modules: [...others, own], transition });
  state.marker = {
    patch: patch.name,
    sha256: sha256On(host, patch),
    before,
    activeAt: clock.now(),
    agentStopped: false,
  };
  const forget = (): void => {
    Object.assign(boot, { modules: others, transition: null });
    state.marker = earlierMarker;
  };
  try {
    await ledger.save();
  } catch (error) {
    forget();
    throw error;
  }

  work.job.attempts++;
  work.job.detail = `Loading ${patch.name}.`;
  ledger.record('load', work.order, patch.name);
  log('info', `Loading ${patch.name} as ${patch.module}.`);
  try {
    await host.load(image);
  } catch (error) {
    if (!(error instanceof HostError)) throw error;
    const records = await readNewLog(context);
    ledger.record('refused', work.order, patch.name);
    // The loader of an agent that was killed may have got there first, with this very build.
    const ours = error.errno === 'EEXIST' && earlierMarker?.patch === patch.name;
    if (ours) return;
    forget();
    const refusal = refusalOf(patch.name, error.errno, records);
    if (refusal) throw refusal;
    const failure = new JobFailure(
      'busy',
      `The kernel kept answering ${error.errno} to the load of ${patch.name}.`,
    );
    putOff(context, work, 'The kernel is busy.', failure);
    return;
  }
  work.job.putOff = 0;
  own.buildId = await readBuildId(host, patch.module);
}

export async function disablePatch(
  context: Context,
  work: Work,
  patch: LoadedPatch,
  patches: readonly LoadedPatch[],
): Promise<void> {
  const { host, state, ledger, log } = context;
  const { module } = patch;
  const name = patch.name ?? module;
  try {
    await unlessGone(host.write(`${LIVEPATCH_DIR}/${module}/enabled`, '0'));
  } catch (error) {
    if (!(error instanceof HostError)) throw error;
    const failure = new JobFailure(
      'busy',
      `The kernel kept answering ${error.errno}, so ${name} stays in force.`,
    );
    putOff(context, work, 'The kernel is busy.', failure);
    return;
  }
  state.boot.transition = newTransition(context, work, { name, module }, 'unpatching', patches);
  work.job.putOff = 0;
  work.job.detail = `Disabling ${name}.`;
  ledger.record('disable', work.order, name);
  log('info', work.job.detail);
}
