import { expect, test } from 'vitest';
import { rig } from '../api/rig.js';
import { eventually } from '../support/control-plane.js';
import { loadedPatch } from '../support/reports.js';
import { objects } from './scene.js';

const names = Array.from({ length: 33 }, (_, index) => `p${index}`);

test('a 33rd patch is stacked, and a node whose agent takes only 32 is skipped with the reason', async () => {
  const { plane, client, enrol } = await rig({ worker: true });
  const { nodes } = await plane.addFleet([{ count: 1, workload: 'none', functions: { vmlinux: names } }]);
  const start = async (patch: string) => {
    const policy = { waves: ['100%'], soak: '0s' };
    const { id } = await client.call('createRollout', { body: { patch, selector: {}, policy } });
    const get = () => client.call('getRollout', { params: { id } });
    await eventually(get, ({ state }) => state === 'succeeded');
    return (await client.call('listMembers', { params: { id } })).items;
  };
  for (const name of names)
    await client.call('createPatch', { body: { name, replace: false, objects: objects(name) } });
  for (const name of names.slice(0, -1)) await start(name);
  const patches = names.slice(0, -1).map((name) => loadedPatch(name, { replace: false }));
  const old = await enrol({ kernel: 'in-process' }, { maxPatches: undefined, patches });

  const members = await start('p32');
  expect(members.find(({ node }) => node === old.id)).toMatchObject({
    state: 'skipped',
    cause: 'too-many-patches',
    reason: expect.stringContaining('Upgrade its agent'),
  });
  const shown = await client.call('getNode', { params: { id: nodes[0]!.id! } });
  expect(shown.patches.map(({ name }) => name)).toEqual(names);
}, 120_000);
