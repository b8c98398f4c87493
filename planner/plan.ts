import { Draft, type Entry } from './draft.js';
import { announceStall, goForward, haltOnTrouble } from './forward.js';
import { BATCH, isGoingForward, wantedMode } from './inquiry.js';
import { inFlight } from './ledger.js';
import { review, reviewDeparture } from './review.js';
import { endOutage, reviewSilence } from './silence.js';
import type { Plan, Snapshot } from './snapshot.js';
import { goBack, windDown } from './way-back.js';
import { isOpen } from './windows.js';

const SWEEP_MS = 1000;
/** A sweep reads every watched node, so a large wave is swept less often. */
const SWEPT_NODES_PER_MS = 20;
const WINDOW_CHECK_MS = 60_000;

/** A node that a pause caught before its first load must not make it after the window has closed. */
function passOnMode(draft: Draft, entry: Entry): void {
  const mode = wantedMode(draft.rollout);
  const starts = mode === 'run' && entry.order?.mode === 'pause' && !draft.progress(entry)?.attempts;
  if (starts && !isOpen(draft.rollout.policy.windows, draft.now))
    draft.ground(entry, 'pending', null, { orderId: null });
  else draft.setMode(entry, mode);
}

function stepForward(draft: Draft, present: Entry[], swept: boolean): void {
  const { rollout, snapshot } = draft;
  for (const entry of present) review(draft, entry);
  announceStall(draft);
  if (swept && snapshot.controlPlaneUp) reviewSilence(draft);
  haltOnTrouble(draft);
  if (swept && snapshot.controlPlaneUp) endOutage(draft);
  for (const entry of present) if (entry.member.state === 'applying') passOnMode(draft, entry);
  if (wantedMode(rollout) === 'run') goForward(draft);
}

function schedule(draft: Draft, swept: boolean): void {
  const { rollout, snapshot, now, counts, plan } = draft;
  const watched = inFlight(counts) + counts.soaking;
  const turned = rollout.state !== snapshot.rollout.state || rollout.wave !== snapshot.rollout.wave;
  const changed =
    turned || snapshot.backlog || plan.members.size + plan.orders.size + plan.released.length > 0;
  if (watched === 0) rollout.silent = 0;
  if (turned || (swept && changed && snapshot.subjects.length >= BATCH)) rollout.sweepAt = now;
  else if (swept) rollout.sweepAt = now + Math.max(SWEEP_MS, Math.floor(watched / SWEPT_NODES_PER_MS));

  // A step sees only part of the rollout, so after any change another step looks at what that made possible.
  if (changed) rollout.dueAt = now;
  else if (watched > 0) rollout.dueAt = rollout.sweepAt;
  else if (rollout.waiting?.for === 'control-plane' || rollout.pausedBy === 'outage')
    rollout.dueAt = now + SWEEP_MS;
  else if (rollout.waiting?.for !== 'window') rollout.dueAt = null;
  else rollout.dueAt = Math.min(now + WINDOW_CHECK_MS, Date.parse(rollout.waiting.until ?? '') || Infinity);
}

/** One step of one rollout: a snapshot and the time in, decisions out. */
export function planStep(snapshot: Snapshot): Plan {
  const draft = new Draft(snapshot);
  const swept = snapshot.now >= snapshot.rollout.sweepAt;
  const present = draft.entries.filter((entry) => !reviewDeparture(draft, entry));
  if (isGoingForward(draft.rollout)) stepForward(draft, present, swept);
  else if (draft.rollout.state === 'aborted') windDown(draft, present);
  else goBack(draft, present);
  schedule(draft, swept);
  return draft.plan;
}
