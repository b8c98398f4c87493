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
  const headChecks = 2;
  expect(operations()).toHaveLength(
    served.flatMap(([, methods]) => methods!.split(',')).length - reference - headChecks,
  );
  for (const [method, path, { security }] of operations()) {
    const url = path.replace(/\{(\w+)\}/g, ':$1');
    expect(plane.app.hasRoute({ method: method.toUpperCase(), url }), `${method} ${path}`).toBe(true);
    expect(security.length > 0, path).toBe(path.startsWith('/v1/'));
  }
});

test('its schemas are the ones that validate requests', () => {
  const { PolicyInput, Policy, RolloutInput } = document.components.schemas;
  expect(PolicyInput).toMatchObject({
    additionalProperties: false,
    properties: { retries: { 'x-default': 2 } },
  });
  expect(PolicyInput.required).toBeUndefined();
  expect(Policy.required).toContain('retries');
  expect(RolloutInput.required).toEqual(['patch']);
});

test('no request has to send a field that has a default', () => {
  const { schemas } = document.components;
  const defaults: string[] = [];
  function check(schema: any): void {
    if (typeof schema !== 'object' || schema === null) return;
    if (schema.$ref) return check(schemas[schema.$ref.split('/').at(-1)]);
    for (const [name, field] of Object.entries<any>(schema.properties ?? {})) {
      // A generated client would require it.
      expect(field, name).not.toHaveProperty('default');
      if (!('x-default' in field)) continue;
      defaults.push(name);
      expect(schema.required ?? []).not.toContain(name);
    }
    Object.values(schema).forEach(check);
  }
  for (const [, , { requestBody, parameters = [] }] of operations()) {
    check(requestBody);
    for (const { name, required, schema } of parameters) {
      if (!('default' in schema)) continue;
      defaults.push(name);
      expect(required, name).toBe(false);
    }
  }
  expect(defaults).toEqual(expect.arrayContaining(['limit', 'retries', 'zone']));
});

test('it describes optional bodies, uploads, headers, empty answers and the sync', () => {
  const named = Object.fromEntries(operations().map(([, , operation]) => [operation.operationId, operation]));
  const json = (name: string) => ({
    'application/json': { schema: { $ref: `#/components/schemas/${name}` } },
  });
  expect(named.pause.requestBody.required).toBe(false);
  expect(named.forceNode.requestBody).toEqual({ required: true, content: json('ForceInput') });
  expect(named.uploadBuild.requestBody.content).toEqual({
    'application/octet-stream': { schema: { type: 'string', format: 'binary' } },
  });
  expect(named.createRollout.parameters).toMatchObject([
    { name: 'Idempotency-Key', in: 'header', required: false },
  ]);
  expect(named.deleteNode.responses[204]).toEqual({ description: 'No Content' });
  expect(named.sync).toMatchObject({
    security: [{ nodeCredential: [] }],
    requestBody: { content: json('SyncRequest') },
    responses: {
      200: { content: json('SyncAnswer') },
      default: { content: { 'application/problem+json': {} } },
    },
  });
});

test('the reference page shows every operation, has no broken link, and loads nothing', async () => {
  const { text, headers } = await supertest(plane.url).get('/docs').expect(200);
  for (const [, , { operationId }] of operations()) expect(text).toContain(`id="${operationId}"`);
  for (const [, anchor] of text.matchAll(/href="#([^"]+)"/g)) expect(text).toContain(`id="${anchor}"`);
  expect(text).not.toMatch(/<script|<link| src=|href="(?!#|openapi\.json)/);
  expect(headers['content-security-policy']).toMatch(/^default-src 'none'; style-src 'sha256-/);
});
