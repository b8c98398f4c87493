import { describe, expect, it } from 'vitest';
import { type ControlPlane, eventually } from '../support/control-plane.js';
import { addPatch, button, card, CVE, reaches, shows, startPlane, useBrowser, visit } from './rig.js';

useBrowser();

async function rollOut(plane: ControlPlane, patch: string) {
  const body = { patch, selector: {}, policy: { waves: ['100%'], soak: '0s' } };
  const { id } = await plane.client.call('createRollout', { body });
  await reaches(plane, id, 'succeeded');
  return id;
}

describe('grants', () => {
  it('shows what a rollback would reopen, then keeps it in sight until no node owes it', async () => {
    const plane = await startPlane({ settings: { silenceGraceMs: 6000 } });
    const { nodes } = await plane.addFleet([{ name: 'web', count: 3, workload: 'none' }]);
    await addPatch(plane);
    await addPatch(plane, { name: 'next', supersedes: 'fix', cves: ['CVE-2026-0002'] });
    await rollOut(plane, 'fix');
    const id = await rollOut(plane, 'next');
    await nodes[0]!.stop();
    await eventually(
      () => plane.client.call('getNode', { params: { id: nodes[0]!.id! } }),
      ({ online }) => !online,
    );

    const page = await visit(plane, `/rollouts/${id}`);
    let answer = () => {};
    const answered = new Promise<void>((resolve) => (answer = resolve));
    await page.route('**/rollback/dry-run', (route) => answered.then(() => route.continue()));
    await button(page, 'Roll back').click();
    const dialog = page.getByRole('dialog');
    expect(await button(dialog, 'Roll back').isDisabled()).toBe(true);
    answer();
    await shows(
      dialog,
      /1 CVE would reopen CVE-2026-0002 on 3 simulated nodes.*3 simulated nodes would run fix/,
    );
    await button(dialog, 'Roll back').click();
    await shows(page.locator('.page-head'), 'Rolled back: not everywhere');
    await shows(page.locator('main .callout').first(), /^1 simulated node may still run next\./);
    await shows(card(page, 'May still run it'), 'web-1 simulated No offline');

    await page.goto(plane.url);
    await shows(card(page, 'Rollout of next'), /1 simulated node may still run next\..*web-1/);
    await nodes[0]!.start();
    await card(page, 'Rollout of next').waitFor({ state: 'detached' });
  });

  it('adds a patch that gives up an inherited CVE', async () => {
    const plane = await startPlane({ worker: false });
    await addPatch(plane);
    const page = await visit(plane, '/patches');
    const dialog = page.getByRole('dialog');
    await button(page, 'Add a patch').click();
    await dialog.getByLabel(/^Name/).fill('lean');
    await dialog.getByLabel(/^Supersedes/).selectOption('fix');
    await dialog.getByLabel('It may drop functions or states').check();
    await dialog.getByLabel(/^Gives up/).fill(CVE);
    await button(dialog, 'Add').click();
    await shows(card(page, 'Details'), `Dropped CVEs ${CVE}`);
  });

  it('lets a rollback go ahead, with a warning, when its dry run fails', async () => {
    const plane = await startPlane();
    await plane.addFleet([{ count: 1, workload: 'none' }]);
    await addPatch(plane);
    const id = await rollOut(plane, 'fix');
    const page = await visit(plane, `/rollouts/${id}`);
    await page.route('**/rollback/dry-run', (route) => route.abort());
    await button(page, 'Roll back').click();
    await shows(page.getByRole('dialog'), 'it is not known which CVEs would reopen');
    await button(page.getByRole('dialog'), 'Roll back').click();
    await reaches(plane, id, 'rolled_back');
  });

  it("says why a node runs what it runs, and leads a rollout's dry run with what it would reopen", async () => {
    const plane = await startPlane();
    const { nodes } = await plane.addFleet([{ count: 1, workload: 'none' }]);
    let newest = '';
    for (const week of [1, 2, 3, 4, 5]) {
      await addPatch(plane, { name: `week-${week}` });
      newest = await rollOut(plane, `week-${week}`);
    }
    const page = await visit(plane, `/nodes/${nodes[0]!.id}`);
    await shows(card(page, 'Should run'), `week-5 ${newest.slice(0, 8)} In force`);
    const passedOver = card(page, 'Passed over');
    await shows(passedOver, /week-4 \w+ replaced: week-5 is cumulative.*1 older patch was replaced$/);
    await passedOver.getByText('1 older patch was replaced').click();
    await shows(passedOver, /week-1 \w+ replaced/);

    await addPatch(plane, { name: 'other', cves: ['CVE-2026-0009'] });
    await plane.client.call('putPolicy', { params: { name: 'bold' }, body: { unrelatedPatches: 'replace' } });
    await page.goto(`${plane.url}/rollouts/new?patch=other`);
    await page.getByLabel('Policy').selectOption('bold');
    await page.getByLabel('Patch').selectOption('other');
    await button(page, 'Show the dry run').click();
    await shows(
      card(page, 'Dry run'),
      new RegExp(
        `would reopen ${CVE} on 1 simulated node.*would close CVE-2026-0009.*Unrelated patches May be replaced`,
      ),
    );
  });
});
