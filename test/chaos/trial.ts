import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { type Fleet, startFleet } from '../../agent/fleet/fleet.js';
import type { SimulatedNode } from '../../agent/fleet/simulated-node.js';
import { type Client, createClient } from '../../protocol/client.js';
import { FleetFile } from '../../protocol/fleet-file.js';
import { Policy } from '../../protocol/policy.js';
import { Refusal } from '../../protocol/problem.js';
import { patchesInForce } from '../../protocol/report.js';
import type { Member, Rollout } from '../../protocol/rollout.js';
import { type Evidence, kernelPatches, type Receipt, type Span } from '../simulation/checker.js';
import { ADMIN_TOKEN, eventually } from '../support/control-plane.js';
import { type Cluster, PATIENCE_MS } from './cluster.js';
import { FaultProxy } from './fault-proxy.js';

const GATED_WAVE = 3;
const POLICY = Policy.parse({
  waves: [2, '50%', '100%'],
  maxInFlight: 5,
  spreadBy: { label: 'zone', maxInFlight: 2 },
  soak: '1s',
  approveBefore: [GATED_WAVE],
  maxFailures: 0,
  onFailure: 'rollback',
});
/** Each transition stays open for a while, so that nodes which are in flight together overlap in their histories. */
const tasks = [{ comm: 'writer', in: 'vmlinux:vfs_write', since: 'load', for: '600ms' }];
const groups = ['a', 'b', 'c'].map((zone) => ({
  name: zone,
  count: 8,
  labels: { zone },
  workload: 'none',
  tasks,
}));
/** In the second wave, with some of it still to come. */
const STRIKE_AT_LOAD = 5;
const CHORE_MS = 250;
const PAUSE_MS = 1000;

/** Repeats a call, as an operator would, until it gets an answer that is not a server's failure. */
async function insist<Answer>(call: () => Promise<Answer>): Promise<Answer> {
  for (const deadline = Date.now() + PATIENCE_MS; ; await sleep(CHORE_MS)) {
    try {
      return await call();
    } catch (error) {
      if ((error instanceof Refusal && error.status < 500) || Date.now() > deadline) throw error;
    }
  }
}

/** One rollout of a healthy patch to a fleet of its own, with an operator who keeps writing throughout. */
export class Trial {
  readonly proxy: FaultProxy;
  fleet!: Fleet;
  loads = 0;

  private readonly patch = `fix_${randomBytes(4).toString('hex')}`;
  private readonly acknowledged: string[] = [];
  private readonly receipts: Receipt[] = [];
  private readonly pauses: Span[] = [];
  private readonly approvalsAtMs = new Map<number, number>();
  private client!: Client;
  private params = { id: '' };
  private planned: Member[] = [];
  private chores: Promise<unknown> = Promise.resolve();
  private over = false;
  private onStrike: (node: SimulatedNode) => void = () => {};

  constructor(private readonly cluster: Cluster) {
    this.proxy = new FaultProxy(() => [...cluster.urls.values()]);
    onTestFinished(() => this.close());
  }

  /** Starts the rollout, and resolves in the middle of it to a node that has just begun to load. */
  async reachMiddle(): Promise<SimulatedNode> {
    const { patch } = this;
    const server = await this.proxy.listen();
    const client = (this.client = createClient(server, ADMIN_TOKEN));
    const selector = { trial: patch };
    const { token: joinToken } = await insist(() =>
      client.call('createJoinToken', { body: { labels: selector } }),
    );
    const middle = new Promise<SimulatedNode>((resolve) => (this.onStrike = resolve));
    this.fleet = startFleet({
      server,
      joinToken,
      fleet: FleetFile.parse({ groups }),
      seed: 1,
      onHistory: (node, { event }) =>
        event === 'load' && ++this.loads === STRIKE_AT_LOAD && this.onStrike(node),
    });
    await this.fleet.enrolled;

    const objects = [{ name: 'vmlinux', funcs: [{ name: 'vfs_write' }] }];
    await insist(() => client.call('createPatch', { body: { name: patch, objects } })).catch(unlessDone);
    const request = { body: { patch, selector, policy: POLICY }, headers: { 'idempotency-key': patch } };
    this.params = { id: (await insist(() => client.call('createRollout', request))).id };
    this.planned = await this.members();
    const chores = [() => this.writePolicy(), () => this.approve(), () => this.readBackReports()];
    this.chores = Promise.all(chores.map((chore) => this.repeat(chore)));
    return middle;
  }

  until(wanted: (rollout: Rollout) => unknown): Promise<Rollout> {
    return eventually(() => this.rollout(), wanted, PATIENCE_MS);
  }

  /** Resolves once a node loads that cannot have had its order yet, which takes a step of a worker. */
  async progress(): Promise<void> {
    const sql = 'SELECT count(*)::int AS orders FROM rollout_nodes WHERE rollout_id = $1 AND dispatched';
    const [{ orders }] = await this.cluster.query(sql, [this.params.id]);
    await eventually(
      () => this.loads,
      (loads) => loads > Math.min(orders, this.fleet.nodes.length - 1),
      PATIENCE_MS,
    );
  }

  /** Pauses and resumes, lets the rollout end, and gathers what the checker needs. */
  async finish(): Promise<Evidence> {
    await this.pauseBriefly().catch(unlessDone);
    const { state } = await this.until(
      ({ state, counts }) =>
        state === 'rolled_back' || (state === 'succeeded' && counts.patched === counts.total),
    );
    this.over = true;
    await this.chores;
    await this.readBackReports();

    const members = await this.members();
    const query = { label: `trial=${this.patch}`, limit: 1000 };
    const { items: shown } = await insist(() => this.client.call('listNodes', { query }));
    const nodes = this.fleet.nodes.map(async (node) => {
      const { name, history } = node;
      const { labels, patches } = shown.find(({ id }) => id === node.id)!;
      const [first, last] = [this.planned, members].map((all) =>
        all.find((member) => member.node === node.id)!,
      );
      const told = {
        waves: [first!.wave, last!.wave],
        state: last!.state,
        reported: patchesInForce(patches),
      };
      return { name, labels, history, running: await kernelPatches(node), harmed: false, ...told };
    });
    const stored = await this.cluster.query('SELECT name FROM policies UNION ALL SELECT reason FROM events');
    return {
      patch: this.patch,
      previous: [],
      policy: POLICY,
      nodes: await Promise.all(nodes),
      state,
      rollbackAtMs: null,
      approvalsAtMs: this.approvalsAtMs,
      pauses: this.pauses,
      operatorWrites: { acknowledged: this.acknowledged, stored: stored.map(({ name }) => name) },
      receipts: this.receipts,
    };
  }

  async eventTypes(): Promise<string[]> {
    const sql =
      'SELECT type FROM events WHERE at >= (SELECT created_at FROM rollouts WHERE id = $1) ORDER BY id';
    return (await this.cluster.query(sql, [this.params.id])).map(({ type }) => type);
  }

  private rollout(): Promise<Rollout> {
    return this.client.call('getRollout', { params: this.params });
  }

  private async members(): Promise<Member[]> {
    const request = { params: this.params, query: { limit: 1000 } };
    return (await insist(() => this.client.call('listMembers', request))).items;
  }

  /** A chore that a fault breaks has acknowledged nothing, and is simply done again. */
  private async repeat(chore: () => Promise<void>): Promise<void> {
    while (!this.over) await Promise.all([chore().catch(() => {}), sleep(CHORE_MS)]);
  }

  private async writePolicy(): Promise<void> {
    const name = `${this.patch}-${randomBytes(4).toString('hex')}`;
    await this.client.call('putPolicy', { params: { name }, body: {} });
    this.acknowledged.push(name);
  }

  private async act(action: 'approve' | 'pause' | 'resume'): Promise<void> {
    const reason = `${action} ${this.patch}`;
    await this.client.call(action, { params: this.params, body: { reason } });
    this.acknowledged.push(reason);
  }

  private async approve(): Promise<void> {
    if (!(await this.rollout()).actions.includes('approve')) return;
    if (!this.approvalsAtMs.has(GATED_WAVE)) this.approvalsAtMs.set(GATED_WAVE, Date.now());
    await this.act('approve');
  }

  private async pauseBriefly(): Promise<void> {
    await insist(() => this.act('pause'));
    const fromMs = Date.now();
    await sleep(PAUSE_MS);
    this.pauses.push({ fromMs, toMs: Date.now() });
    await insist(() => this.act('resume'));
  }

  /** From the database itself and all the time: an agent would send a lost report again, and so hide the loss. */
  private async readBackReports(): Promise<void> {
    const acknowledged = [...this.proxy.acknowledged];
    const rows = await this.cluster.query("SELECT name, seq FROM nodes WHERE labels->>'trial' = $1", [
      this.patch,
    ]);
    for (const [node, acknowledgedSeq] of acknowledged) {
      const storedSeq = rows.find(({ name }) => name === node)?.seq ?? -1;
      this.receipts.push({ node, acknowledgedSeq, storedSeq });
    }
  }

  /** Nodes left behind would go offline, and make the next trial's silence look like an outage. */
  private async close(): Promise<void> {
    this.over = true;
    await this.fleet?.stop();
    this.proxy.close();
    await this.chores;
    await this.cluster.query('UPDATE nodes SET deleted_at = now() WHERE deleted_at IS NULL');
  }
}

/** A repeat of a write whose answer was lost, or an action that the rollout is past. */
function unlessDone(error: unknown): void {
  if (!(error instanceof Refusal && error.status === 409)) throw error;
}
