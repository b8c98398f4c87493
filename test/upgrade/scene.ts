import { expect } from 'vitest';
import { query } from '../support/postgres.js';
import { eventually, type Program } from './programs.js';
import { rootOf } from './releases.js';
import { JOIN_TOKEN, type Site } from './site.js';

const QUICK = { waves: ['100%'], soak: '0s', transitionTimeout: '1h', onStall: 'wait' };

export function objectsOf(...functions: string[]) {
  return [{ name: 'vmlinux', funcs: functions.map((name) => ({ name })) }];
}

/** The patches that a node's kernel shows, oldest first. One that is not wholly in force ends in `?`. */
export function stackOf({ patches }: any): string[] {
  return patches.map(
    ({ name, module, enabled, transition }: any) => (name ?? module) + (enabled && !transition ? '' : '?'),
  );
}

/**
 * One history's share of a site. Its nodes are counted from 0 in the order of their names, its patches go by
 * short names, and a rollout goes by its patch.
 */
export class Scene {
  /** Oldest first. */
  readonly rollouts = new Map<string, string>();
  private latecomer?: Program;

  constructor(
    readonly site: Site,
    readonly name: string,
  ) {}

  fullName(patch: string) {
    return `${this.name}.${patch}`;
  }

  nodes() {
    return this.site.nodes(`&label=history=${this.name}`);
  }

  addPatch(patch: string, fields = {}) {
    const cves = [`CVE-2026-${1000 + patch.charCodeAt(0)}`];
    const body = { name: this.fullName(patch), cves, objects: objectsOf('vfs_write'), ...fields };
    return this.site.call('POST', '/v1/patches', body);
  }

  async start(patch: string, policy = {}, selector = {}, as = patch) {
    const body = {
      patch: this.fullName(patch),
      selector: { history: this.name, ...selector },
      policy: { ...QUICK, ...policy },
    };
    this.rollouts.set(as, (await this.site.call('POST', '/v1/rollouts', body)).id);
  }

  /** Adds a patch and sees its rollout through. */
  async ship(patch: string, fields = {}, policy = {}, selector = {}) {
    await this.addPatch(patch, fields);
    await this.start(patch, policy, selector);
    await this.reaches(patch, { state: 'succeeded' });
  }

  /** Sees a second rollout of the patch through. That of `a` goes by `a again`. */
  async repeat(patch: string) {
    await this.start(patch, {}, {}, `${patch} again`);
    await this.reaches(`${patch} again`, { state: 'succeeded' });
  }

  rollout(patch: string) {
    return this.site.call('GET', `/v1/rollouts/${this.rollouts.get(patch)}`);
  }

  act(patch: string, action: string) {
    return this.site.call('POST', `/v1/rollouts/${this.rollouts.get(patch)}/${action}`, {
      reason: this.name,
    });
  }

  async actOnNode(index: number, action: string, body = {}) {
    await this.site.call('POST', `/v1/nodes/${(await this.nodes())[index].id}/${action}`, body);
  }

  reaches(patch: string, fields: object) {
    return eventually(async () =>
      expect(await this.rollout(patch), this.fullName(patch)).toMatchObject(fields),
    );
  }

  nodeReaches(index: number, fields: object) {
    return eventually(async () => expect((await this.nodes())[index], this.name).toMatchObject(fields));
  }

  async rollBack(patch: string) {
    await this.act(patch, 'rollback');
    await this.reaches(patch, { state: 'rolled_back' });
  }

  async withdraw(patch: string) {
    await this.site.call('POST', `/v1/patches/${this.fullName(patch)}/withdraw`, { reason: 'It leaks.' });
  }

  /** Enrols a released agent as the last node, or reboots it: an in-process kernel boots with its agent. */
  async bootLatecomer() {
    const name = `${this.name}-z`;
    const bootId = async () => (await this.nodes()).find((node) => node.name === name)?.bootId;
    await this.latecomer?.stop();
    const earlier = await bootId();
    const where = [`--state-dir=${name}`, `--server=${this.site.network.url}`, `--join-token=${JOIN_TOKEN}`];
    const who = ['--kernel=in-process', `--name=${name}`, `--label=history=${this.name}`];
    this.latecomer = this.site.start(rootOf(this.site.release), ['agent', ...who, ...where]);
    await eventually(async () => expect(await bootId()).not.toBe(earlier));
  }

  /** Waits until each node has asked again, after an answer that was written from now on. */
  async heard() {
    const { answered } = this.site.network;
    for (const { name } of await this.nodes()) {
      const earlier = answered.get(name) ?? 0;
      await eventually(() => expect(answered.get(name)).toBeGreaterThan(earlier + 2));
    }
  }

  /** Only under today's code. The rollout looks at every node, as it would after any report of theirs. */
  async reviewNodes(patch: string) {
    const [{ url }, id] = [this.site.database, this.rollouts.get(patch)];
    const nodes = (await this.nodes()).map((node) => node.id);
    await query(url, 'INSERT INTO rollout_inbox (rollout_id, node_id) SELECT $1, unnest($2::uuid[])', [
      id,
      nodes,
    ]);
    const inbox = () => query(url, 'SELECT node_id FROM rollout_inbox WHERE rollout_id = $1', [id]);
    await eventually(async () => expect(await inbox()).toEqual([]));
  }

  /** As if the rollout's window had since closed or opened. */
  async setWindow(patch: string, state: 'open' | 'closed') {
    const hour = (ahead: number) => `${String((new Date().getUTCHours() + ahead) % 24).padStart(2, '0')}:00`;
    const [from, to] = (state === 'open' ? [23, 2] : [6, 7]).map(hour);
    await query(
      this.site.database.url,
      'UPDATE rollouts SET policy = policy || $2, due_at = now() WHERE id = $1',
      [this.rollouts.get(patch), { windows: [{ from, to, zone: 'UTC' }] }],
    );
  }

  async members(patch: string): Promise<any[]> {
    return (await this.site.call('GET', `/v1/rollouts/${this.rollouts.get(patch)}/nodes`)).items;
  }

  /** Only under the release. Years pass for these rollouts, and its worker prunes `patch` to `kept` members. */
  async prune(patch: string, kept: number) {
    await query(this.site.database.url, this.site.release.ageRollouts, [[...this.rollouts.values()]]);
    const worker = this.site.startWorker(rootOf(this.site.release));
    await eventually(async () => expect(await this.members(patch)).toHaveLength(kept));
    await worker.stop();
  }

  /** Waits for each node to run its stack, such as `a b`. */
  runs(...stacks: string[]) {
    return eventually(async () => {
      const found = (await this.nodes()).map((node) =>
        stackOf(node).join(' ').replaceAll(`${this.name}.`, ''),
      );
      expect(found, this.name).toEqual(stacks);
    });
  }

  /** The node hears nothing more, and still counts as online. */
  async cutOff(index: number) {
    this.site.network.cutOff.add((await this.nodes())[index].name);
  }

  /** Only under the release. */
  async takeOffline(index: number) {
    await this.cutOff(index);
    const { id } = (await this.nodes())[index];
    // A heartbeat may still be on its way to the database, so once is not enough.
    let offlineLooks = 0;
    await eventually(async () => {
      offlineLooks = (await this.nodes())[index].online ? 0 : offlineLooks + 1;
      if (offlineLooks === 0) await query(this.site.database.url, this.site.release.expireNode, [id]);
      expect(offlineLooks).toBeGreaterThan(12);
    });
  }

  async reconnect() {
    for (const { name } of await this.nodes()) this.site.network.cutOff.delete(name);
  }
}
