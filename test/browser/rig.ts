import { existsSync } from 'node:fs';
import path from 'node:path';
import { type Browser, type BrowserContextOptions, chromium, type Locator } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import type { PatchInput } from '../../protocol/patch.js';
import type { PolicyInput } from '../../protocol/policy.js';
import type { Role } from '../../protocol/token.js';
import {
  type ControlPlane,
  type ControlPlaneOptions,
  controlPlaneForTest,
  eventually,
} from '../support/control-plane.js';

/** `npm run test:browser` builds it first. */
const dashboardDir = path.join(import.meta.dirname, '../../dist/dashboard');
const WAIT_MS = 60_000;

export const CVE = 'CVE-2024-1086';
/** No ordinary task of a simulated kernel sleeps in it. */
export const FUNCTION = 'pipe_write';
export const STUCK = { comm: 'flusher', kind: 'kthread', in: `vmlinux:${FUNCTION}` } as const;

let browser: Browser;

function findChromium() {
  const onPath = (process.env.PATH ?? '')
    .split(path.delimiter)
    .flatMap((folder) =>
      ['chromium', 'chromium-browser', 'google-chrome'].map((name) => path.join(folder, name)),
    );
  const found = process.env.KLPFLEET_CHROMIUM ?? onPath.find((file) => existsSync(file));
  if (!found)
    throw new Error('Install chromium (apt-get install chromium), or set KLPFLEET_CHROMIUM to its path.');
  return found;
}

/** Starts a browser, once for the calling file. */
export function useBrowser() {
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath: findChromium(),
      args: [
        '--disable-gpu',
        '--disable-quic',
        '--disable-background-networking',
        '--disable-component-update',
      ],
    });
  });
  afterAll(() => browser?.close());
}

export function startPlane({ settings, ...options }: ControlPlaneOptions = {}) {
  return controlPlaneForTest({ ...options, settings: { dashboardDir, ...settings } });
}

export async function tokenFor(plane: ControlPlane, role: Role) {
  return plane.client.call('createToken', { body: { name: `night-${role}`, role } });
}

/** Opens a page. The test fails if it throws, breaks its security policy or calls another host. */
export async function visit(
  plane: ControlPlane,
  at: string,
  { token = plane.token, ...options }: BrowserContextOptions & { token?: string | null } = {},
) {
  const context = await browser.newContext({
    locale: 'en-GB',
    viewport: { width: 1360, height: 900 },
    ...options,
  });
  context.setDefaultTimeout(WAIT_MS);
  const faults: string[] = [];
  context.on('weberror', (error) => faults.push(String(error.error())));
  context.on('request', (request) => {
    if (new URL(request.url()).origin !== plane.url) faults.push(`called ${request.url()}`);
    if (token && request.url().split('#')[0]!.includes(token))
      faults.push(`sent the token in ${request.url()}`);
  });
  context.on('console', (message) => {
    // A refusal from the API is logged too, and several tests ask for one.
    if (message.type() === 'error' && !message.text().startsWith('Failed to load resource'))
      faults.push(message.text());
  });
  onTestFinished(async () => {
    await context.close();
    expect(faults).toEqual([]);
  });
  const page = await context.newPage();
  await page.goto(plane.url + at + (token ? `#token=${token}` : ''));
  return page;
}

/** Waits until the element's words, with white space squeezed, hold `wanted`. */
export function shows(element: Locator, wanted: string | RegExp) {
  return eventually(
    async () => (await element.innerText()).replace(/\s+/g, ' '),
    (text) => (typeof wanted === 'string' ? text.includes(wanted) : wanted.test(text)),
  );
}

export function button(within: Pick<Locator, 'getByRole'>, name: string) {
  return within.getByRole('button', { name, exact: true });
}

export function card(within: Pick<Locator, 'getByRole'>, name: string) {
  return within.getByRole('region', { name, exact: true });
}

/** Presses a button, fills the dialog that it opens, and confirms. */
export async function confirm(
  page: Pick<Locator, 'getByRole'>,
  name: string,
  fields: Record<string, string> = {},
) {
  await button(page, name).click();
  const dialog = page.getByRole('dialog');
  for (const [label, value] of Object.entries(fields)) await dialog.getByLabel(label).fill(value);
  await dialog.locator('button.primary').click();
  return dialog;
}

export function addPatch(plane: ControlPlane, more: Partial<PatchInput> = {}) {
  const objects = [{ name: 'vmlinux', funcs: [{ name: FUNCTION }] }];
  return plane.client.call('createPatch', { body: { name: 'fix', cves: [CVE], objects, ...more } });
}

export function roll(plane: ControlPlane, policy: PolicyInput = {}, selector = {}) {
  const body = {
    patch: 'fix',
    selector,
    policy: { waves: ['100%'], soak: '0s', onStall: 'wait' as const, ...policy },
  };
  return plane.client.call('createRollout', { body });
}

export function reaches(plane: ControlPlane, id: string, state: string) {
  return eventually(
    () => plane.client.call('getRollout', { params: { id } }),
    (rollout) => rollout.state === state,
  );
}
