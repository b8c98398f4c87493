import { expect } from 'vitest';
import { query } from '../support/postgres.js';
import { eventually } from './programs.js';
import type { Site } from './site.js';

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

  async start(patch: string, policy = {}, selector = {}) {
    const body = {
      patch: this.fullName(patch),
      selector: { history: this.name, ...selector },
      policy: { ...QUICK, ...policy },
    };
    this.rollouts.set(patch, (await this.site.call('POST', '/v1/rollouts', body)).id);
  }

  /** Adds a patch and sees its rollout through. */
  async ship(patch: string, fields = {}, policy = {}, selector = {}) {
    await this.addPatch(patch, fields);
    await this.start(patch, policy, selector);
    await this.reaches(patch, { state: 'succeeded' });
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
