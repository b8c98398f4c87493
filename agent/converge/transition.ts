import type { LoadedPatch, Transition } from '../../protocol/report.js';
import { blockersInWords, type TransitionScan } from '../inspect/blockers.js';
import { directionOf, LIVEPATCH_DIR, readFlag, readModules } from '../inspect/livepatches.js';
import { backoffMs } from '../runtime/randomness.js';
import type { Convergence, OwnTransition } from '../state/state.js';
import { beginRestore } from './boot.js';
import { type Context, failConvergence, stackOf, type Work } from './context.js';
import { ConvergenceFailure } from './failure.js';
import { isBuildOf, type Situation, vetoOn } from './plan.js';

const FIRST_RETRY_MS = 30_000;
const LONGEST_RETRY_MS = 10 * 60_000;
/** However short the timeout, a reversal has not stalled before the kernel's fake signal has had its turn. */
const LEAST_REVERSAL_MS = 20_000;

type Direction = Transition['direction'];

/** The convergence that this transition belongs to, unless a newer order has taken its place. */
export function convergenceOf({ state }: Context, own: OwnTransition): Convergence | null {
  if (own.order === null) return state.boot.restore?.job ?? null;
  return state.job?.id === own.order ? state.job : null;
}

export function newTransition(
  context: Context,
  work: Work,
  patch: { name: string; module: string },
  goal: Direction,
  patches: readonly LoadedPatch[],
): OwnTransition {
  const { transitionTimeoutMs, onStall, retries, replaceForeign, preflight, rollback } = work.terms;
  return {
    module: patch.module,
    patch: patch.name,
    goal,
    reversedBy: null,
    order: work.order,
    terms: { transitionTimeoutMs, onStall, retries, replaceForeign, preflight, rollback },
    deadlineAt: context.clock.now() + transitionTimeoutMs,
    pausedAt: null,
    blockedBy: null,
    before: stackOf(context, patches),
  };
}

function restartClock({ clock }: Context, own: OwnTransition): void {
  const leastMs = own.reversedBy === null ? 0 : LEAST_REVERSAL_MS;
  own.deadlineAt = clock.now() + Math.max(leastMs, own.terms.transitionTimeoutMs);
  own.pausedAt = null;
}

/** Turns an open transition round. Resolves to false if it had ended. */
export async function reverse(
  context: Context,
  moving: LoadedPatch,
  by: OwnTransition['reversedBy'],
): Promise<boolean> {
  const { host, state } = context;
  // The same write to a patch that has just completed would disable it, so look last thing before.
  if (!(await readFlag(host, `${moving.module}/transition`))) return false;
  await host.write(`${LIVEPATCH_DIR}/${moving.module}/enabled`, moving.enabled ? '0' : '1');
  const own = state.boot.transition;
  if (own?.module === moving.module) {
    own.reversedBy = directionOf(moving) === own.goal ? by : null;
    restartClock(context, own);
  }
  return true;
}

export function failAsReversed(context: Context, own: OwnTransition): void {
  const job = convergenceOf(context, own);
  if (job)
    failConvergence(
      context,
      job,
      new ConvergenceFailure('reversed', `An operator reversed the transition of ${own.patch}.`),
    );
}

/** Takes note of a reversal that the agent did not make, or made just before it was killed. */
function noticeDirection(context: Context, own: OwnTransition, direction: Direction): void {
  if ((direction !== own.goal) === (own.reversedBy !== null)) return;
  const overdue =
    own.terms.onStall === 'reverse' && own.pausedAt === null && context.clock.now() >= own.deadlineAt;
  own.reversedBy = direction === own.goal ? null : overdue ? 'deadline' : 'operator';
  if (own.reversedBy === 'operator') failAsReversed(context, own);
  restartClock(context, own);
}

/** Puts a transition from an earlier order under `work`. Resolves to true if that turned it round. */
export async function takeOver(
  context: Context,
  situation: Situation,
  own: OwnTransition,
  moving: LoadedPatch,
  work: Work,
): Promise<boolean> {
  const wanted = work.patches.find((patch) => isBuildOf(context.host, moving, patch));
  const { terms } = newTransition(context, work, { name: own.patch, module: own.module }, own.goal, []);
  Object.assign(own, {
    order: work.order,
    terms,
    reversedBy: directionOf(moving) === own.goal ? null : 'order',
  });
  restartClock(context, own);
  // A disable that is being undone is left to finish: the order's own patches may still be missing.
  if ((wanted !== undefined) === moving.enabled || (!wanted && own.goal === 'unpatching')) return false;
  // Turning back towards patching is a load in all but name.
  const veto = wanted && vetoOn(situation, wanted);
  if (!veto) return reverse(context, moving, 'order');
  failConvergence(context, work.job, veto);
  return false;
}

/** Resolves to the time left, which is 0 if it turned the transition round. */
export async function keepDeadline(
  context: Context,
  own: OwnTransition,
  moving: LoadedPatch,
  scan: () => Promise<TransitionScan>,
): Promise<number> {
  const { host, clock, state, log } = context;
  noticeDirection(context, own, directionOf(moving));
  const order = state.desired?.order;
  if (order?.id === own.order && order.mode === 'pause') {
    own.pausedAt ??= clock.now();
    return Infinity;
  }
  if (own.pausedAt !== null) own.deadlineAt += clock.now() - own.pausedAt;
  own.pausedAt = null;
  if (own.terms.onStall === 'wait') return Infinity;
  if (clock.now() < own.deadlineAt) return own.deadlineAt - clock.now();

  const job = convergenceOf(context, own);
  if (own.reversedBy === null) {
    own.blockedBy = blockersInWords(await scan());
    log('warn', `Reversing the transition of ${own.patch}, which waited too long for ${own.blockedBy}.`);
    await reverse(context, moving, 'deadline');
    return 0;
  }
  if (job && job.state !== 'failed') {
    const blockers = blockersInWords(await scan());
    if (!(await readFlag(host, `${own.module}/transition`))) return 0;
    const message = `The transition of ${own.patch} was reversed, and the reversal stalled too, on ${blockers}.`;
    failConvergence(context, job, new ConvergenceFailure('stalled', message));
  }
  return Infinity;
}

function retryOrFail(context: Context, own: OwnTransition, job: Convergence): void {
  const cause = own.blockedBy === null ? '' : ` on ${own.blockedBy}`;
  const what = `${own.goal === 'patching' ? 'Loading' : 'Disabling'} ${own.patch} stalled${cause}`;
  if (++job.stalls > own.terms.retries) {
    const outcome = own.goal === 'patching' ? '' : ' The patch stays in force.';
    failConvergence(context, job, new ConvergenceFailure('stalled', `${what}, and was reversed.${outcome}`));
    return;
  }
  const firstMs = Math.min(FIRST_RETRY_MS, own.terms.transitionTimeoutMs);
  job.notBeforeAt = context.clock.now() + backoffMs(context.random, job.stalls, firstMs, LONGEST_RETRY_MS);
  job.detail = `${what}, and was reversed. Retry ${job.stalls} of ${own.terms.retries} follows.`;
}

/** Books the outcome of our transition, which the kernel no longer shows as open. */
export async function closeTransition(
  context: Context,
  own: OwnTransition,
  patches: readonly LoadedPatch[],
): Promise<void> {
  const { host, clock, state, stateWriter, log } = context;
  const job = convergenceOf(context, own);
  const inForce = patches.some(({ module, name }) => module === own.module && name !== null);
  const patching = own.goal === 'patching';
  const absent = patching && !inForce && !(await readModules(host)).get(own.module)?.live;
  state.boot.transition = null;
  if (state.marker) state.marker.activeAt = clock.now();

  if (inForce === patching) {
    stateWriter.record(patching ? 'converged' : 'disabled', own.order, own.patch);
    log('info', `${own.patch} is ${patching ? 'in force' : 'disabled'}.`);
    if (job && patching) Object.assign(job, { applied: [...job.applied, own.module], forecastDone: false });
    if (job && !patching) job.disabledAny = true;
    return;
  }
  if (absent && own.reversedBy === null) {
    // The agent was killed between its marker and the load.
    stateWriter.record('refused', own.order, own.patch);
    return;
  }
  noticeDirection(context, own, patching ? 'unpatching' : 'patching');
  stateWriter.record('reversed', own.order, own.patch);
  if (job?.state === 'converging' && own.reversedBy === 'deadline') retryOrFail(context, own, job);
  // A replace that completed in the instant before the reversal took the older patches with it.
  const lost = own.before.patches.some(({ module }) => !patches.some((loaded) => loaded.module === module));
  if (lost && own.order !== null) beginRestore(context, own.before);
}
