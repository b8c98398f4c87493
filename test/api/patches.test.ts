import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { edited, fixture, SAMPLE_TABLES } from '../kmod/samples.js';
import { loadedPatch } from '../support/reports.js';
import { OBJECTS, progress, rig } from './rig.js';

const funcs = (...names: string[]) => [{ name: 'vmlinux', funcs: names.map((name) => ({ name })) }];

test('CVEs accumulate along a chain, and dropping a function or a state is refused unless it is meant', async () => {
  const { admin } = await rig();
  const add = (body: object) => admin('post', '/v1/patches', body);
  const states = [{ id: 1, version: 2 }];
  await add({ name: 'one', cves: ['cve-2026-0001'], objects: funcs('a', 'b'), states }).expect(201);
  await add({ name: 'one' }).expect(409);
  expect((await add({ name: 'two', supersedes: 'none' }).expect(422)).body.detail).toContain('"none"');
  const two = { name: 'two', supersedes: 'one', cves: ['CVE-2026-0002'] };
  expect((await add({ ...two, objects: funcs('a'), states }).expect(422)).body.detail).toContain(
    'drops vmlinux:b',
  );
  expect((await add({ ...two, objects: funcs('a', 'b') }).expect(422)).body.detail).toContain(
    'system state 1',
  );
  await add({ ...two, objects: funcs('a', 'b'), states: [{ id: 1, version: 1 }] }).expect(422);
  await add({ ...two, objects: funcs('a'), allowDrops: true }).expect(201);
  const { body } = await add({
    name: 'three',
    supersedes: 'two',
    cves: ['CVE-2026-0003'],
    objects: funcs('a', 'c'),
  }).expect(201);
  expect(body).toMatchObject({
    cves: ['CVE-2026-0002', 'CVE-2026-0003'],
    ownCves: ['CVE-2026-0003'],
    replace: true,
  });
  expect((await admin('get', '/v1/cves/CVE-2026-0002')).body.patches).toEqual(['two', 'three']);
  await admin('delete', '/v1/patches/two').expect(409);
  await admin('delete', '/v1/patches/three').expect(204);
});

describe('a patch that supersedes one whose functions are not known', () => {
  const [KEPT, GONE] = ['CVE-2026-0001', 'CVE-2026-0002'];
  async function chain(first: object = { objects: funcs('vfs_read', 'vfs_write') }) {
    const made = await rig();
    const add = (body: object) => made.admin('post', '/v1/patches', body);
    await add({ name: 'v1', cves: [KEPT, GONE], ...first }).expect(201);
    await add({ name: 'v2', supersedes: 'v1' }).expect(201);
    const v3 = (more: object = {}) =>
      add({ name: 'v3', supersedes: 'v2', objects: funcs('vfs_write'), ...more });
    return { ...made, add, v3 };
  }

  test('is held to the ancestor before that, and so is its build', async () => {
    const { v3, upload, admin } = await chain();
    expect((await v3().expect(422)).body.detail).toContain('v3 drops vmlinux:vfs_read, which v1 has');
    await v3({ objects: undefined }).expect(201);
    expect((await upload('v3', fixture('sample-6.12.ko')).expect(422)).body.detail).toContain('which v1 has');
    expect((await admin('get', '/v1/patches/v3')).body).toMatchObject({ builds: [], objects: null });
  });

  test('gives up every CVE that may need a dropped function, or just those that it names', async () => {
    const { v3 } = await chain();
    const droppedFunctions = ['vmlinux:vfs_read'];
    const all = await v3({ allowDrops: true }).expect(201);
    expect(all.body).toMatchObject({ cves: [], droppedCves: [KEPT, GONE], droppedFunctions });
    const named = await v3({ name: 'v4', allowDrops: true, dropCves: [GONE.toLowerCase()] }).expect(201);
    expect(named.body).toMatchObject({ cves: [KEPT], droppedCves: [GONE], droppedFunctions });
  });

  test('may name only inherited CVEs as dropped, and only with allowDrops', async () => {
    const { v3 } = await chain();
    for (const [more, why] of [
      [{ allowDrops: false }, 'needs "allowDrops"'],
      [{ supersedes: undefined }, 'supersedes none'],
      [{ dropCves: ['CVE-2026-0009'] }, 'v2 does not close CVE-2026-0009'],
      [{ cves: [GONE] }, `also names ${GONE}`],
    ] as const) {
      expect((await v3({ allowDrops: true, dropCves: [GONE], ...more }).expect(422)).body.detail).toContain(
        why,
      );
    }
  });

  test('is checked again when the functions of an ancestor become known', async () => {
    const { v3, upload, admin } = await chain({});
    await v3({ objects: undefined }).expect(201);
    await upload('v3', edited('sample-6.12.ko', 'cmdline_proc_show', 'version_proc_show')).expect(201);
    await upload('v1', fixture('sample-6.12.ko')).expect(201);
    expect((await admin('get', '/v1/patches/v3')).body).toMatchObject({
      cves: [],
      droppedCves: [KEPT, GONE],
      builds: [{ flaw: 'It drops vmlinux:cmdline_proc_show, which v1 has.' }],
    });
    expect((await admin('get', '/v1/events?type=patch.mismatch')).body.items).toMatchObject([
      { patch: 'v3' },
    ]);
  });
});

describe('an upload', () => {
  test('is read from its bytes, compressed or not, and gives the patch its objects', async () => {
    const { admin, upload, client } = await rig();
    await admin('post', '/v1/patches', { name: 'fix' });
    const { body } = await upload('fix', fixture('signed.ko.xz')).expect(201);
    expect(body).toMatchObject({
      arch: 'x86_64',
      release: expect.stringMatching(/^6\./),
      moduleSigned: true,
    });
    expect(body.sha256).toBe(createHash('sha256').update(fixture('signed.ko')).digest('hex'));
    expect((await upload('fix', fixture('signed.ko')).expect(201)).body).toEqual(body);
    expect(await client.call('getPatch', { params: { name: 'fix' } })).toMatchObject({
      objectsFrom: 'build',
      objects: SAMPLE_TABLES.objects,
      builds: [body],
    });
  });

  test('of anything else gets a 4xx answer that says why, and leaves no build', async () => {
    const { admin, upload } = await rig();
    await admin('post', '/v1/patches', { name: 'fix' });
    const cases = [
      [Buffer.alloc(0), /empty/],
      [Buffer.from('#!/bin/sh\n'.repeat(20)), /ELF/],
      [fixture('driver.ko'), /livepatch/],
      [fixture('signed.ko').subarray(0, 900), /truncated|cut/],
    ] as const;
    for (const [bytes, why] of cases) {
      const { status, body } = await upload('fix', bytes);
      expect([Math.floor(status / 100), body.detail]).toEqual([4, expect.stringMatching(why)]);
    }
    await upload('none', fixture('signed.ko')).expect(404);
    expect((await admin('get', '/v1/patches/fix')).body.builds).toEqual([]);
  });

  test('replaces a build only until a rollout uses the patch', async () => {
    const { admin, upload, enrol, roll } = await rig();
    await admin('post', '/v1/patches', { name: 'fix' });
    await upload('fix', fixture('signed.ko')).expect(201);
    const { release, sha256 } = (await upload('fix', fixture('sample-6.12.ko')).expect(201)).body;
    await enrol({}, { release });
    await roll('fix');
    expect((await upload('fix', fixture('signed.ko')).expect(409)).body.detail).toContain(
      'a rollout uses it',
    );
    await upload('fix', fixture('sample-s390x.ko')).expect(201);
    await admin('delete', '/v1/patches/fix').expect(409);
    expect((await admin('get', '/v1/patches/fix')).body.builds).toContainEqual(
      expect.objectContaining({ sha256 }),
    );
  });

  test('that drops a function of the superseded patch is refused', async () => {
    const { admin, upload } = await rig();
    await admin('post', '/v1/patches', { name: 'old', objects: funcs('tcp_sendmsg') });
    await admin('post', '/v1/patches', { name: 'new', supersedes: 'old' }).expect(201);
    expect((await upload('new', fixture('sample-6.12.ko')).expect(422)).body.detail).toContain(
      'vmlinux:tcp_sendmsg',
    );
  });
});

describe('once a real kernel has completed a patch', () => {
  async function completed(declared: object) {
    const { plane, admin, upload, enrol, roll, step } = await rig();
    await admin('post', '/v1/patches', { name: 'fix', ...declared });
    const { release } = (await upload('fix', fixture('no-symbols.ko'))).body;
    const node = await enrol({ name: 'a' }, { release });
    await enrol({ name: 'b', kernel: 'in-process' });
    const id = await roll('fix');
    const objects = [
      { name: 'vmlinux', state: 'patched' as const, funcs: [{ name: 'vfs_write', sympos: 1 }] },
    ];
    await node.report({
      ...progress((await node.order()).id, 'converged'),
      patches: [loadedPatch('fix', { objects })],
    });
    await step(id);
    return {
      node,
      rollout: await step(id),
      patch: await plane.client.call('getPatch', { params: { name: 'fix' } }),
    };
  }

  test('one that came without objects learns them, and simulated nodes can then take it', async () => {
    const { patch, rollout } = await completed({});
    expect(patch).toMatchObject({ objectsFrom: 'node', objects: OBJECTS, mismatch: null });
    expect(rollout.countsByKernel).toMatchObject({
      linux: { patched: 1 },
      'in-process': { skipped: 0, applying: 1 },
    });
  });

  test('one that agrees is left alone', async () =>
    expect((await completed({ objects: OBJECTS })).patch).toMatchObject({
      mismatch: null,
      builds: [{ shownObjects: OBJECTS, flaw: null }],
    }));

  test('one that disagrees is flagged', async () => {
    const { patch, node } = await completed({ objects: funcs('vfs_read') });
    expect(patch.mismatch).toEqual({
      node: node.id,
      detail: 'In the kernel it does not patch vmlinux:vfs_read, and also patches vmlinux:vfs_write.',
    });
  });
});

test('a patch takes its type from its first module, and refuses a build of the other type', async () => {
  const { admin, upload } = await rig();
  await admin('post', '/v1/patches', { name: 'fix' }).expect(201);
  await upload('fix', fixture('stacked.ko')).expect(201);
  expect((await admin('get', '/v1/patches/fix')).body.replace).toBe(false);
  const { body } = await upload('fix', fixture('sample-6.1.ko')).expect(422);
  expect(body.detail).toContain('The module is cumulative, but fix is stacked');
});
