import type { Snapshot } from '../../../planner/snapshot.js';
import type { BuildFacts, PatchFacts } from '../../../planner/stack/patch-facts.js';
import type { Policy } from '../../../protocol/policy.js';
import type { Report } from '../../../protocol/report.js';
import type { RolloutAction } from '../../../protocol/rollout.js';
import type { Labels } from '../../../protocol/text.js';
import type { Identity } from '../../planner/stand-in/enrolment.js';
import type { Tables } from '../../planner/stand-in/tables.js';

export const START = Date.parse('2026-03-02T12:00:00Z');

/** What a script can do to a store. Nodes go by their names, and rollouts by `rollout-1`, `rollout-2` and so on. */
export interface Steps {
  wait: { ms: number };
  keepAlive: { aliveMs: number; graceMs: number };
  enrol: Omit<Identity, 'id'> & { report: Report; onlineMs: number };
  heartbeats: { nodes: string[]; onlineMs: number; ageMs: number };
  reports: { reports: { node: string; report: Report; claimed: boolean }[]; onlineMs: number };
  delete: { node: string };
  /** Puts one node into one rollout's inbox many times, as a large fleet's changes would fill it. */
  flood: { rollout: string; node: string; times: number };
  start: { patch: PatchFacts; policy: Policy; selector: Labels; where?: string };
  act: { rollout: string; action: RolloutAction };
  withdraw: { patch: string };
  addBuild: { patch: string; build: BuildFacts };
  prune: { retentionMs: number };
  /** Gives the rollback's dry run, and the nodes that may still run the patch. */
  viewRollback: { rollout: string };
  /** Gives why the node should run what it should. */
  viewNode: { node: string };
  /** Gives the snapshot that the planner saw. */
  plan: { rollout: string };
}

export type Step = { [Kind in keyof Steps]: [Kind, Steps[Kind]] }[keyof Steps];

/** The stand-in's tables, and the rollouts that are due. */
export type State = Record<Exclude<keyof Tables, 'now' | 'onOrder'> | 'due', unknown>;

/** A store as a script sees it. Whatever a step returns is compared, as is the code of a refusal. */
export type Store = { [Kind in keyof Steps]: (step: Steps[Kind]) => unknown } & {
  state(): State | Promise<State>;
};

/** SQL promises no order, and the ranks of newcomers and the order of events follow that of the nodes. */
export function inOrderOfNames(snapshot: Snapshot): Snapshot {
  return {
    ...snapshot,
    nodes: snapshot.nodes.toSorted((a, b) => a.node.name.localeCompare(b.node.name)),
  };
}
