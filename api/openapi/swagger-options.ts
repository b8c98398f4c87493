// @fastify/swagger builds the document from the routes' schemas, and fastify-type-provider-zod turns zod into JSON
// Schema for it. This file configures the two, and corrects their output where it would misdescribe the API.

import { STATUS_CODES } from 'node:http';
import type { FastifyDynamicSwaggerOptions, SwaggerTransform } from '@fastify/swagger';
import { createJsonSchemaTransform, createJsonSchemaTransformObject } from 'fastify-type-provider-zod';
import * as z from 'zod';
import { ANSWER_COMPONENTS, REQUEST_COMPONENTS } from './components.js';
import type { JsonSchema, OpenApiDocument } from './page.js';
import { type RouteSchema, SECURITY_SCHEMES } from './route-schema.js';
import manifest from '../../package.json' with { type: 'json' };

type ConverterOptions = Parameters<typeof createJsonSchemaTransform>[0];

/** The library adds this to the name of every schema in a request. Ours have their whole names already. */
const REQUEST_SUFFIX = 'Input';
const SUFFIXED_REFERENCE = new RegExp(`("#/components/schemas/\\w+)${REQUEST_SUFFIX}"`, 'g');

/** Drops what zod spells out and no reader needs: a format's pattern, and the bounds of a safe integer. */
function dropNoise(schema: JsonSchema): void {
  if (schema.format) delete schema.pattern;
  if (schema.maximum === Number.MAX_SAFE_INTEGER) delete schema.maximum;
  if (schema.minimum === Number.MIN_SAFE_INTEGER) delete schema.minimum;
}

/** Generators such as openapi-typescript take a field with a `default` to be always there, and so require it. */
function describeDefaults(schema: unknown): void {
  if (typeof schema !== 'object' || schema === null) return;
  for (const field of Object.values((schema as JsonSchema).properties ?? {})) {
    if (typeof field !== 'object' || !('default' in field)) continue;
    field['x-default'] = field.default;
    field.description = `${field.description ?? ''} Default: ${JSON.stringify(field.default)}.`.trim();
    delete field.default;
  }
  Object.values(schema).forEach(describeDefaults);
}

/** A later release may add fields to any answer, so a client must not be told that there are no others. */
function leaveOpen(schema: JsonSchema): void {
  dropNoise(schema);
  if (schema.additionalProperties === false) delete schema.additionalProperties;
}

function converterOptions(
  named: Record<string, z.ZodType>,
  adjust: (schema: JsonSchema) => void,
): ConverterOptions {
  const schemaRegistry = z.registry<{ id?: string }>();
  for (const [id, schema] of Object.entries(named)) schemaRegistry.add(schema, { id });
  return {
    schemaRegistry,
    zodToJsonConfig: { override: ({ jsonSchema }) => adjust(jsonSchema as JsonSchema) },
  };
}

const REQUESTS = converterOptions(REQUEST_COMPONENTS, dropNoise);
const ANSWERS = converterOptions(ANSWER_COMPONENTS, leaveOpen);
const convertRequest = createJsonSchemaTransform(REQUESTS);
const convertAnswers = createJsonSchemaTransform(ANSWERS);

const transform: SwaggerTransform = (route) => {
  // A route that was added with no schema has none here, whatever the library's types say.
  const { describedOnly, ...enforced } = (route.schema as RouteSchema | undefined) ?? {};
  const { response, ...request } = { ...enforced, ...describedOnly };
  const optionalBody = (request.body as z.ZodType | undefined)?.safeParse(undefined).success;
  const schema = {
    ...convertRequest({ ...route, schema: request }).schema,
    ...convertAnswers({ ...route, schema: { response } }).schema,
    // @fastify/swagger calls every body required. It passes extensions on, so `correctOperations` can mend that.
    ...(optionalBody && { 'x-optional-body': true }),
  };
  return { url: route.url, schema };
};

function correctOperations({ paths }: OpenApiDocument): void {
  for (const operation of Object.values(paths).flatMap((methods) => Object.values(methods))) {
    if (operation.requestBody) operation.requestBody.required = !('x-optional-body' in operation);
    describeDefaults(operation.requestBody);
    Reflect.deleteProperty(operation, 'x-optional-body');
    for (const [status, response] of Object.entries(operation.responses))
      response.description = STATUS_CODES[status] ?? 'An RFC 9457 problem document';
  }
}

const transformObject: FastifyDynamicSwaggerOptions['transformObject'] = (built) => {
  // The library makes a request's form and an answer's form of every named schema. Each of ours is used in one.
  const pick = (options: ConverterOptions, named: object, suffix: string): object => {
    const { schemas } = (createJsonSchemaTransformObject(options)(built) as OpenApiDocument).components;
    return Object.fromEntries(Object.keys(named).map((name) => [name, schemas[name + suffix]]));
  };
  const requests = pick(REQUESTS, REQUEST_COMPONENTS, REQUEST_SUFFIX);
  describeDefaults(requests);
  const schemas = {
    ...requests,
    ...pick(ANSWERS, ANSWER_COMPONENTS, ''),
  };
  const { openapiObject } = built as { openapiObject: OpenApiDocument };
  correctOperations(openapiObject);
  // Relative to the document, so that it holds under a proxy's path prefix. The library's options refuse that.
  const servers = [{ url: '.' }];
  const document = { ...openapiObject, servers, components: { ...openapiObject.components, schemas } };
  return JSON.parse(JSON.stringify(document).replace(SUFFIXED_REFERENCE, '$1"')) as object;
};

export const SWAGGER_OPTIONS: FastifyDynamicSwaggerOptions = {
  openapi: {
    openapi: '3.1.0',
    info: {
      title: 'klpfleet API',
      version: manifest.version,
      description:
        'Send a token as "Authorization: Bearer TOKEN". Errors are RFC 9457 problem documents. ' +
        'Lists answer {items, next}: pass "next" as "cursor" to get the following page.',
      license: { name: manifest.license, identifier: manifest.license },
    },
    components: { securitySchemes: SECURITY_SCHEMES },
  },
  // OpenAPI 3.1 has `const`.
  convertConstToEnum: false,
  transform,
  transformObject,
};
