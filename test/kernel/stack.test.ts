// One node keeps a stack of three patches through a month's events. The tests are its steps, so they run in order.
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { installedRelease } from './installed.js';
import { buildModules, labIndex } from './modules.js';
import { type RealNode, startRealNode } from './real-node.js';

/** Cumulative. It replaces `cmdline_proc_show` and `disk:submit`. */
const BASE = 'lp_cum1';
/** It overrides the base's `cmdline_proc_show`. */
const MIDDLE = 'lp_cmdline';
/** It replaces the second `disk:reset`. */
const TOP = 'lp_second';

const WHOLE_STACK = {
  enabled: [BASE, MIDDLE, TOP].sort(),
  calls: { cmdline: `patch:${MIDDLE}`, submit: BASE, reset: TOP },
  log: [`enabling patch '${BASE}'`, `enabling patch '${MIDDLE}'`, `enabling patch '${TOP}'`],
};
const WITHOUT_MIDDLE = {
  enabled: [BASE, TOP],
  calls: { cmdline: `patch:${BASE}`, submit: BASE, reset: TOP },
};

let node: RealNode;
let broken = false;
const rollouts = new Map<string, Awaited<ReturnType<RealNode['rollOut']>>>();

beforeAll(async () => void (node = await startRealNode('6.12')));
afterAll(() => node?.stop());
beforeEach(({ onTestFailed, skip }) => {
  skip(broken, 'an earlier failure left the node in an unknown state');
  onTestFailed(async () => {
    broken = true;
    console.error(await node.agentLog());
  });
});

/** By the kernel's own account: its enabled patches, whose code each call reaches, and this boot's loads and disables. */
async function kernelShows() {
  const lines = async (script: string) => (await node.run(`${script} || true`)).split('\n').filter(Boolean);
  const call = (func: string) => node.run(`echo "call ${labIndex(func)}" >/proc/lab; cat /proc/lab`);
  return {
    enabled: (await lines('grep -lsx 1 /sys/kernel/livepatch/*/enabled')).map((path) => path.split('/')[4]),
    calls: {
      cmdline: await node.run('cat /proc/cmdline'),
      submit: await call('disk:submit'),
      reset: await call('disk:reset,2'),
    },
    log: await lines(`dmesg | grep -oE "enabling patch '\\w+'|'\\w+': starting unpatching"`),
  };
}

async function reboot(kernel: string) {
  await node.stopAgent('TERM');
  const bootId = await node.boot({ kernel });
  expect(await node.run('uname -r')).toBe(kernel);
  await node.startAgent();
  await node.view((seen) => seen.bootId === bootId);
}

function memberReaches(patch: string, state: string) {
  const members = () => node.client.call('listMembers', { params: rollouts.get(patch)!.params });
  return node.until(members, ({ items }) => items[0]?.state === state);
}

describe('a base patch and two stacked ones', () => {
  it('go on one after another, and the upper one wins a function that two replace', async () => {
    for (const patch of [BASE, MIDDLE, TOP]) {
      rollouts.set(patch, await node.rollOut(patch));
      await rollouts.get(patch)!.reaches('succeeded');
    }
    expect(await kernelShows()).toEqual(WHOLE_STACK);
  });

  it('come back in their order after a reboot', async () => {
    await reboot(node.release);
    await node.inForce(BASE, MIDDLE, TOP);
    for (const patch of rollouts.keys()) await memberReaches(patch, 'patched');
    expect(await kernelShows()).toEqual(WHOLE_STACK);
  });

  it('lose only the middle one to its rollback, which uncovers the base', async () => {
    const { rollBack, params } = rollouts.get(MIDDLE)!;
    await rollBack();
    expect(await kernelShows()).toEqual({
      ...WITHOUT_MIDDLE,
      log: [...WHOLE_STACK.log, `'${MIDDLE}': starting unpatching`],
    });
    expect(await node.client.call('getRollout', { params })).toMatchObject({ stillRunning: 0 });
  });

  it('follow the node into the other kernel, without the one that was rolled back', async () => {
    const other = installedRelease('6.1');
    const folder = await buildModules(other);
    for (const patch of rollouts.keys()) await node.addBuild(patch, folder);
    await reboot(other);
    await node.inForce(BASE, TOP);
    for (const patch of [BASE, TOP]) await memberReaches(patch, 'patched');
    expect(await kernelShows()).toEqual({
      ...WITHOUT_MIDDLE,
      log: [`enabling patch '${BASE}'`, `enabling patch '${TOP}'`],
    });
    expect(await node.client.call('getNode', { params: node.params })).toMatchObject({
      release: other,
      quarantined: [],
      shouldRun: [BASE, TOP].map((patch) => ({
        patch,
        rollout: rollouts.get(patch)!.params.id,
        inForce: true,
      })),
    });
  });
});
