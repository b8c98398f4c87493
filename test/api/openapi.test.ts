import { Validator } from '@seriousme/openapi-schema-validator';
import supertest from 'supertest';
import { beforeAll, expect, test } from 'vitest';
import { type ControlPlane, startControlPlane } from '../support/control-plane.js';

let plane: ControlPlane;
let document: any;
beforeAll(async () => {
  plane = await startControlPlane({ worker: false });
  document = (await supertest(plane.url).get('/openapi.json').expect(200)).body;
  return plane.stop;
});

function operations(): [string, string, any][] {
  return Object.entries<object>(document.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([method, operation]): [string, string, any] => [method, path, operation]),
  );
}

test('/openapi.json is valid OpenAPI 3.1', async () => {
  expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
});

test('it describes exactly the routes that are served, and says which need a token', () => {
  const served = [...plane.app.printRoutes({ commonPrefix: false }).matchAll(/\(([A-Z, ]+)\)/g)];
  const reference = 1;
  expect(operations()).toHaveLength(served.flatMap(([, methods]) => methods!.split(',')).length - reference);
  for (const [method, path, { security }] of operations()) {
    const url = path.replace(/\{(\w+)\}/g, ':$1');
    expect(plane.app.hasRoute({ method: method.toUpperCase(), url }), `${method} ${path}`).toBe(true);
    expect(security.length > 0, path).toBe(path.startsWith('/v1/'));
  }
});

test('its schemas are the ones that validate requests', () => {
  const { PolicyInput, Policy, RolloutInput } = document.components.schemas;
  expect(PolicyInput).toMatchObject({ additionalProperties: false, properties: { retries: { default: 2 } } });
  expect(PolicyInput.required).toBeUndefined();
  expect(Policy.required).toContain('retries');
  expect(RolloutInput.required).toEqual(['patch', 'selector']);
});

test('the reference page shows every operation, has no broken link, and loads nothing', async () => {
  const { text, headers } = await supertest(plane.url).get('/docs').expect(200);
  for (const [, , { operationId }] of operations()) expect(text).toContain(`id="${operationId}"`);
  for (const [, anchor] of text.matchAll(/href="#([^"]+)"/g)) expect(text).toContain(`id="${anchor}"`);
  expect(text).not.toMatch(/<script|<link| src=|href="(?!#|openapi\.json)/);
  expect(headers['content-security-policy']).toMatch(/^default-src 'none'; style-src 'sha256-/);
});
