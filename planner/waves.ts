import type { Policy } from '../protocol/policy.js';
import { amountOf } from '../protocol/quantity.js';
import { isOnline, obstacle, OFFLINE, stackOf, type Why } from './eligibility.js';
import { addToCounts, type MemberCounts } from './member-counts.js';
import type { NodeFacts } from './node-facts.js';
import type { MemberRecord, PatchFacts, RolloutRecord } from './snapshot.js';

export interface Opening {
  rollout: RolloutRecord;
  /** In their order. */
  members: { node: NodeFacts; member: MemberRecord }[];
}

/** Each wave has at least one node, so a small fleet has fewer waves. */
export function waveSizes(waves: Policy['waves'], eligible: number): number[] {
  const sizes: number[] = [];
  let reached = 0;
  for (const wave of [...waves, eligible]) {
    if (reached === eligible) break;
    const target = Math.min(eligible, Math.max(reached + 1, Math.ceil(amountOf(wave, eligible))));
    sizes.push(target - reached);
    reached = target;
  }
  return sizes;
}

/** An approval of a wave that a small fleet lacks moves to its last wave, and is never dropped. */
function approvalWavesOf({ approveBefore = [], waves }: Policy, waveCount: number): number[] {
  const last = Math.min(waveCount, waves.length + 1);
  return [...new Set(approveBefore.map((wave) => Math.min(wave, last)))].sort((a, b) => a - b);
}

export function spreadOf({ spreadBy }: Policy, { labels }: NodeFacts): string {
  return spreadBy && Object.hasOwn(labels, spreadBy.label) ? (labels[spreadBy.label] ?? '') : '';
}

export function kernelOf({ kernel, report }: NodeFacts): string {
  return `${report.release} (${report.arch}, ${kernel})`;
}

function groupsOf(nodes: NodeFacts[], keyOf: (node: NodeFacts) => string): Map<string, NodeFacts[]> {
  const groups = new Map<string, NodeFacts[]>();
  for (const node of nodes) {
    const key = keyOf(node);
    const group = groups.get(key);
    if (group) group.push(node);
    else groups.set(key, [node]);
  }
  return groups;
}

function compare(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}

/**
 * One node of each kernel first, real ones before simulated and common ones before rare. The rest are
 * dealt out so that each wave holds its share of every kernel and of every `spreadBy` value.
 */
function canariesFirst(nodes: NodeFacts[], policy: Policy): NodeFacts[] {
  const isReal = (group: NodeFacts[]): number => Number(group[0]?.kernel === 'linux');
  const kernels = [...groupsOf(nodes, kernelOf).values()].sort(
    (a, b) => isReal(b) - isReal(a) || b.length - a.length,
  );
  const canaries = kernels.flatMap((group) => group.slice(0, 1));
  const rest = kernels.flatMap((group) => group.slice(1));
  const dealt = [...groupsOf(rest, (node) => `${kernelOf(node)}\n${spreadOf(policy, node)}`).values()]
    .flatMap((group) => group.map((node, index) => ({ node, place: index / group.length })))
    .sort((a, b) => a.place - b.place);
  return [...canaries, ...dealt.map(({ node }) => node)];
}

export function newMember(
  policy: Policy,
  node: NodeFacts,
  rank: number,
  wave: number,
  now: number,
): MemberRecord {
  return {
    rank,
    wave,
    spread: spreadOf(policy, node),
    state: 'pending',
    phase: 'untouched',
    cause: null,
    reason: null,
    previous: [],
    orderId: null,
    soakUntil: null,
    updatedAt: now,
  };
}

export function keepsSpreadSizes(policy: Policy): boolean {
  return typeof policy.spreadBy?.maxInFlight === 'string';
}

/** Deals the nodes into waves. The same fleet gives the same waves, in whatever order it is passed. */
export function openRollout(
  id: string,
  patch: PatchFacts,
  policy: Policy,
  fleet: NodeFacts[],
  now: number,
): Opening {
  const fresh: NodeFacts[] = [];
  // A node that already runs the patch would be a canary that tests nothing.
  const running: NodeFacts[] = [];
  const leftOut = new Map<NodeFacts, Why & { state: 'skipped' | 'deferred' }>();
  for (const node of fleet.toSorted((a, b) => compare(a.name, b.name) || compare(a.id, b.id))) {
    const why = obstacle(patch, policy, node);
    if (why) leftOut.set(node, { state: 'skipped', ...why });
    else if (!isOnline(node, now)) leftOut.set(node, { state: 'deferred', ...OFFLINE });
    else (stackOf(node).includes(patch.name) ? running : fresh).push(node);
  }

  // Dead nodes must not swell a canary. With nobody ready yet, those that become so must still meet one.
  const ready = [...fresh, ...running];
  const sizes = waveSizes(policy.waves, ready.length || fleet.length);
  const waveAt = sizes.flatMap((size, index) => Array<number>(size).fill(index + 1));
  const memberCounts: MemberCounts = sizes.map(() => ({}));
  const members = [...canariesFirst(fresh, policy), ...running, ...leftOut.keys()].map((node, rank) => {
    const out = leftOut.get(node);
    const member = {
      ...newMember(policy, node, rank, (out ? null : waveAt[rank]) ?? sizes.length, now),
      ...out,
    };
    addToCounts(memberCounts, member.wave, node.kernel, member.state, 1);
    return { node, member };
  });

  const spread = keepsSpreadSizes(policy) ? [...groupsOf(ready, (node) => spreadOf(policy, node))] : [];
  const rollout: RolloutRecord = {
    id,
    patch: patch.name,
    policy,
    startedAt: now,
    state: 'running',
    reason: null,
    waiting: { for: 'control-plane', message: 'Waiting for a worker to start the first wave.', until: null },
    pausedBy: null,
    pausedAt: null,
    pausedMs: 0,
    graceFrom: null,
    excusedAt: null,
    retriedAt: null,
    finishedAt: null,
    wave: 1,
    waveSizes: sizes,
    approvalWaves: approvalWavesOf(policy, sizes.length),
    approved: [],
    memberCounts,
    spreadSizes: spread.map(([value, group]) => [value, group.length]),
    kernels: sizes.length > 1 ? [...groupsOf(ready, kernelOf).keys()].map((kernel) => [kernel, null]) : [],
    dispatched: 0,
    failuresAccepted: 0,
    silent: 0,
    stalledWave: 0,
    soakEndsAt: null,
    checkAt: now,
    dueAt: now,
  };
  return { rollout, members };
}
