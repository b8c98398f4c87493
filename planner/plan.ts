import { announceStall, goForward, haltOnTrouble } from './forward.js';
import { inFlight } from './member-counts.js';
import { BATCH, isGoingForward, wantedMode } from './nodes-to-load.js';
import { PlanBuilder, type MemberInput } from './plan-builder.js';
import { review, reviewDeparture } from './review.js';
import { goBack, windDown } from './rollback.js';
import { endOutage, reviewSilence } from './silence.js';
import type { Plan, Snapshot } from './snapshot.js';
import { isOpen } from './windows.js';

const CHECK_MS = 1000;
/** A deadline check reads every watched node, so a large wave is checked less often. */
const CHECKED_NODES_PER_MS = 20;
const WINDOW_CHECK_MS = 60_000;

/** A node that a pause caught before its first load must not make it after the window has closed. */
function passOnMode(builder: PlanBuilder, entry: MemberInput): void {
  const mode = wantedMode(builder.rollout);
  const starts = mode === 'run' && entry.order?.mode === 'pause' && !builder.progress(entry)?.attempts;
  if (starts && !isOpen(builder.rollout.policy.windows, builder.now))
    builder.ground(entry, 'pending', null, { orderId: null });
  else builder.setMode(entry, mode);
}

function stepForward(builder: PlanBuilder, present: MemberInput[], checked: boolean): void {
  const { rollout, snapshot } = builder;
  for (const entry of present) review(builder, entry);
  announceStall(builder);
  if (checked && snapshot.controlPlaneUp) reviewSilence(builder);
  haltOnTrouble(builder);
  if (checked && snapshot.controlPlaneUp) endOutage(builder);
  for (const entry of present) if (entry.member.state === 'applying') passOnMode(builder, entry);
  if (wantedMode(rollout) === 'run') goForward(builder);
}

function schedule(builder: PlanBuilder, checked: boolean): void {
  const { rollout, snapshot, now, counts, plan } = builder;
  const watched = inFlight(counts) + counts.soaking;
  const turned = rollout.state !== snapshot.rollout.state || rollout.wave !== snapshot.rollout.wave;
  const changed =
    turned || snapshot.backlog || plan.members.size + plan.orders.size + plan.released.length > 0;
  if (watched === 0) rollout.silent = 0;
  if (turned || (checked && changed && snapshot.subjects.length >= BATCH)) rollout.checkAt = now;
  else if (checked) rollout.checkAt = now + Math.max(CHECK_MS, Math.floor(watched / CHECKED_NODES_PER_MS));

  // A step sees only part of the rollout, so after any change another step looks at what that made possible.
  if (changed) rollout.dueAt = now;
  else if (watched > 0) rollout.dueAt = rollout.checkAt;
  else if (rollout.waiting?.for === 'control-plane' || rollout.pausedBy === 'outage')
    rollout.dueAt = now + CHECK_MS;
  else if (rollout.waiting?.for !== 'window') rollout.dueAt = null;
  else rollout.dueAt = Math.min(now + WINDOW_CHECK_MS, Date.parse(rollout.waiting.until ?? '') || Infinity);
}

/** One step of one rollout: a snapshot and the time in, decisions out. */
export function planStep(snapshot: Snapshot): Plan {
  const builder = new PlanBuilder(snapshot);
  const checked = snapshot.now >= snapshot.rollout.checkAt;
  const present = builder.entries.filter((entry) => !reviewDeparture(builder, entry));
  if (isGoingForward(builder.rollout)) stepForward(builder, present, checked);
  else if (builder.rollout.state === 'aborted') windDown(builder, present);
  else goBack(builder, present);
  schedule(builder, checked);
  return builder.plan;
}
