import type { DesiredPatch, OrderTerms } from '../../protocol/desired.js';
import type { LoadedPatch } from '../../protocol/report.js';
import type { Host } from '../host/host.js';
import { sha256On } from '../inspect/livepatches.js';
import type { AgentState } from '../state/state.js';
import type { Work } from './context.js';
import { ConvergenceFailure } from './failure.js';

export type Step =
  | { step: 'load'; patch: DesiredPatch }
  | { step: 'disable'; patch: LoadedPatch }
  /** Disable it, so that it is loaded again on top of the patches that the order puts beneath it. */
  | { step: 'lift'; patch: LoadedPatch; wanted: DesiredPatch }
  | { step: 'fail'; failure: ConvergenceFailure }
  | { step: 'done' };

/** What a plan is made from. No transition is open. */
export interface Situation {
  host: Host;
  state: AgentState;
  supported: boolean;
  patches: LoadedPatch[];
  loadsDisabled: string | null;
}

/** On Linux the bytes decide, because one module name may stand for different code. */
export function isBuildOf(host: Host, loaded: LoadedPatch, patch: DesiredPatch): boolean {
  if (loaded.name === null || loaded.module !== patch.module) return false;
  return host.kind === 'linux' ? loaded.sha256 === sha256On(host, patch) : loaded.name === patch.name;
}

/** A patch that replaces leaves nothing of those before it. */
export function effectiveStack(patches: readonly DesiredPatch[]): readonly DesiredPatch[] {
  return patches.slice(
    Math.max(
      0,
      patches.findLastIndex(({ replace }) => replace),
    ),
  );
}

/** Why this patch must not be loaded on this node, in any boot. */
export function banOn(host: Host, state: AgentState, patch: DesiredPatch): ConvergenceFailure | null {
  if (state.desired?.withdrawn.includes(patch.name)) {
    return new ConvergenceFailure('withdrawn', `${patch.name} has been withdrawn.`);
  }
  const sha256 = sha256On(host, patch);
  const quarantine = state.quarantined.find((entry) =>
    sha256 === null ? entry.patch === patch.name : entry.sha256 === sha256,
  );
  return quarantine
    ? new ConvergenceFailure('quarantined', `${patch.name} is quarantined. ${quarantine.reason}`)
    : null;
}

/** Why this patch must not be put into force now, whatever the kernel would say. */
export function vetoOn(
  { host, state, loadsDisabled }: Situation,
  patch: DesiredPatch,
): ConvergenceFailure | null {
  if (loadsDisabled === null) return banOn(host, state, patch);
  return new ConvergenceFailure('loads-disabled', `Loads are disabled: ${loadsDisabled}.`);
}

export function obstacleTo(
  situation: Situation,
  { replaceForeign }: Pick<OrderTerms, 'replaceForeign'>,
  patch: DesiredPatch,
): ConvergenceFailure | null {
  const { state, patches } = situation;
  if (!situation.supported)
    return new ConvergenceFailure('load-refused', 'This kernel has no livepatch support.');
  const veto = vetoOn(situation, patch);
  if (veto) return veto;
  const namesake = patches.find(({ module }) => module === patch.module);
  if (namesake) {
    const holder = namesake.name ?? 'a livepatch that someone else loaded';
    const message = `The module name ${patch.module} is taken by other code (${holder}), which stays in force.`;
    return new ConvergenceFailure('name-conflict', message);
  }
  if (state.boot.needsReboot) {
    return state.boot.modules.some((own) => own.patch.module === patch.module)
      ? new ConvergenceFailure(
          'pinned-module',
          `A forced transition has pinned ${patch.module} until the next reboot.`,
        )
      : new ConvergenceFailure(
          'needs-reboot',
          'A transition was forced, so nothing is loaded until the next reboot.',
        );
  }
  const foreign = patches.flatMap(({ name, module }) => (name === null ? [module] : []));
  if (patch.replace && foreign.length > 0 && !replaceForeign) {
    const message = `${patch.name} would replace ${foreign.join(', ')}, which someone else loaded. The policy's foreignPatches: replace allows that.`;
    return new ConvergenceFailure('foreign-patch', message);
  }
  return null;
}

export function missingFrom({ host, patches }: Situation, work: Work): DesiredPatch[] {
  return work.patches.filter((patch) => !patches.some((loaded) => isBuildOf(host, loaded, patch)));
}

/**
 * A patch that the order calls cumulative, and that turns out to stack. What it left in force must not be disabled
 * to make up for that, unless the order is a way back: then those are the patches to be rid of.
 */
function falselyCumulative({ host, patches }: Situation, work: Work): ConvergenceFailure | null {
  const [base] = work.patches;
  if (!base?.replace || work.order === null || work.terms.rollback) return null;
  const position = patches.findIndex((loaded) => isBuildOf(host, loaded, base));
  if (position < 0) return null;
  const beneath = patches.slice(0, position);
  const stacks = work.job.applied.includes(base.module)
    ? beneath.length > 0 || patches[position]?.replace === false
    : beneath.some(({ name }) => name !== null && !work.patches.some((wanted) => wanted.name === name));
  if (!stacks) return null;
  const message = `${base.name} is declared as cumulative, but it stacks. No other patch was disabled.`;
  return new ConvergenceFailure('mismatch', message);
}

function functionsIn({ objects }: LoadedPatch): string[] {
  return objects.flatMap((object) =>
    object.funcs.map(({ name, sympos }) => `${object.name}:${name},${Math.max(sympos, 1)}`),
  );
}

/**
 * The kernel runs the newest patch of a function, so one that was loaded late hides those that the order puts above
 * it. This finds the first that is hidden, before the first that is missing: going from the bottom up, none moves
 * twice. One that could not be loaded again stays where it is.
 */
function nextToLift(situation: Situation, work: Work): Step | null {
  const { host, patches } = situation;
  const newest = new Map<string, number>();
  for (const wanted of work.patches) {
    const position = patches.findIndex((loaded) => isBuildOf(host, loaded, wanted));
    const patch = patches[position];
    if (!patch) return null;
    const functions = functionsIn(patch);
    const hidden = functions.some((name) => (newest.get(name) ?? -1) > position);
    if (hidden && !wanted.replace && !work.job.applied.includes(wanted.module)) {
      const without = { ...situation, patches: patches.filter((other) => other !== patch) };
      const loadable = host.kind === 'linux' ? wanted.build : wanted.objects;
      if (loadable && !obstacleTo(without, work.terms, wanted)) return { step: 'lift', patch, wanted };
    }
    for (const name of functions) newest.set(name, Math.max(position, newest.get(name) ?? -1));
  }
  return null;
}

/** Loads come before disables, so that the node is never without a patch that it is meant to keep. */
export function nextStep(situation: Situation, work: Work): Step {
  const { host, patches } = situation;
  const surprise = falselyCumulative(situation, work);
  if (surprise) return { step: 'fail', failure: surprise };
  const lift = nextToLift(situation, work);
  if (lift) return lift;
  const missing = missingFrom(situation, work);
  const [next] = missing;
  if (next) {
    // Loading it again would take out the later one in turn, for ever.
    const later = work.patches.slice(work.patches.indexOf(next));
    const applied = later.findLast(({ module }) => work.job.applied.includes(module));
    if (applied) {
      const failure =
        applied === next
          ? new ConvergenceFailure('removed', `${next.name} was taken out of the kernel after it was loaded.`)
          : new ConvergenceFailure(
              'mismatch',
              `${applied.name} is declared as stacked, but it replaced ${next.name}.`,
            );
      return { step: 'fail', failure };
    }
    // Half of a stack is not loaded when the rest is known to be impossible.
    const failure = missing
      .map((patch) => obstacleTo(situation, work.terms, patch))
      .find((found) => found !== null);
    return failure ? { step: 'fail', failure } : { step: 'load', patch: next };
  }

  const wanted = (loaded: LoadedPatch): boolean =>
    work.patches.some((patch) => isBuildOf(host, loaded, patch));
  for (const { name, objects } of patches.filter(wanted)) {
    const exposed = objects.find(({ state }) => state === 'unpatched');
    if (!exposed) continue;
    const message = `${exposed.name} is loaded, but ${name} has not patched it.`;
    return { step: 'fail', failure: new ConvergenceFailure('not-patched', message) };
  }
  const unwanted = patches.findLast((loaded) => loaded.name !== null && !wanted(loaded));
  return unwanted ? { step: 'disable', patch: unwanted } : { step: 'done' };
}
