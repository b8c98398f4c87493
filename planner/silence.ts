import type { Draft, Entry } from './draft.js';
import { isOnline } from './eligibility.js';
import { nodes } from './ledger.js';
import { pause, resume } from './pauses.js';
import { accepted, defer } from './review.js';
import type { Subject, Witnesses } from './snapshot.js';

/** Losing this share of the untouched nodes is an outage, however many touched ones are silent too. */
const OUTAGE_SHARE = 0.05;
/** After a pause, nodes get this long to be heard before their silence counts. */
export const GRACE_AFTER_PAUSE_MS = 20_000;

function isSilent({ node, member, owned }: Subject, now: number): boolean {
  const exposed = member?.state === 'applying' || member?.state === 'soaking';
  return exposed && owned && !node.deleted && accepted({ node, member }) && !isOnline(node, now);
}

/** From when the first silent node was last heard, until the last was given up. Null if none is silent. */
export function silenceSpan(subjects: readonly Subject[], now: number): { from: number; to: number } | null {
  const silent = subjects.filter((subject) => isSilent(subject, now));
  if (silent.length === 0) return null;
  return {
    from: silent.reduce((from, { node }) => Math.min(from, node.lastSeenAt), Infinity),
    to: silent.reduce((to, { node }) => Math.max(to, node.onlineUntil), 0),
  };
}

/** A large fleet always loses the odd node, so the untouched must be lost at a rate like that of the touched. */
function isOutage({ total, lost }: Witnesses, silentShare: number): boolean {
  return lost > 0 && lost / total >= Math.min(OUTAGE_SHARE, silentShare / 2);
}

function judge(draft: Draft, silent: Entry[], witnesses: Witnesses): void {
  const { rollout, now, counts } = draft;
  if (isOutage(witnesses, silent.length / (counts.applying + counts.soaking))) {
    const reason = `This looks like an outage: ${nodes(silent.length)} fell silent with the patch, and ${nodes(witnesses.lost)} that it cannot have silenced did too.`;
    pause(rollout, 'outage', reason, now);
    return draft.announce('halted', `The rollout of ${rollout.patch} is paused`, reason);
  }
  if (rollout.resumedAt !== null && now < rollout.resumedAt + GRACE_AFTER_PAUSE_MS) return;
  for (const entry of silent) {
    // Until every witness has been heard or lost since, this may yet turn out to be an outage.
    if (witnesses.heardSince !== null && witnesses.heardSince < entry.node.onlineUntil) continue;
    const reason = `The node went silent while ${entry.member.state}, and untouched nodes did not.`;
    draft.ground(entry, 'failed', { cause: 'silent', reason });
  }
}

/** Decides whether silent nodes were killed by the patch or cut off by something else. */
export function reviewSilence(draft: Draft): void {
  const { rollout, now, snapshot } = draft;
  const stillSilent = (): Entry[] => draft.entries.filter((entry) => isSilent(entry, now));
  for (const entry of stillSilent()) {
    if (rollout.excusedAt === null || entry.node.lastSeenAt >= rollout.excusedAt) continue;
    defer(draft, entry, {
      cause: 'outage',
      reason: 'An outage cut the node off, and an operator went on without it.',
    });
  }
  const silent = stillSilent();
  if (rollout.state !== 'paused' && silent.length > 0 && snapshot.witnesses)
    judge(draft, silent, snapshot.witnesses);
  rollout.silent = stillSilent().length;
}

export function endOutage(draft: Draft): void {
  const { rollout, now, snapshot } = draft;
  if (rollout.pausedBy !== 'outage' || rollout.silent > 0 || snapshot.backlog) return;
  resume(rollout, now);
  draft.announce('resumed', `The rollout of ${rollout.patch} goes on`, 'The silent nodes are back.');
}
