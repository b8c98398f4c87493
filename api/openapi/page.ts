import { createHash } from 'node:crypto';
import type * as z from 'zod';

export type JsonSchema = z.core.JSONSchema.JSONSchema;
type Content = Record<string, { schema: JsonSchema }>;

interface Operation {
  operationId: string;
  summary: string;
  description: string;
  tags: [string];
  parameters?: { name: string; in: string; required: boolean; schema: JsonSchema }[];
  requestBody?: { required: boolean; content: Content };
  responses: Record<string, { description: string; content?: Content }>;
}

/** The parts of the generated document that we read. */
export interface OpenApiDocument {
  info: { title: string; version: string; description: string };
  paths: Record<string, Record<string, Operation>>;
  components: { schemas: Record<string, JsonSchema> };
}

/** Most readers come for the operators' routes, so these sections follow them. */
const LAST_SECTIONS = ['agent', 'service'];

const STYLE = `
:root { color-scheme: light dark; font: 15px/1.5 system-ui, sans-serif; --line: #8884; }
body { display: grid; grid-template-columns: 11rem minmax(0, 56rem); gap: 2rem; margin: 2rem; }
nav { position: sticky; top: 2rem; align-self: start; display: grid; }
h1 { margin-top: 0; }
h4 { margin: 1rem 0 0.25rem; }
code { font: 0.92em ui-monospace, monospace; overflow-wrap: anywhere; }
details { border-top: 1px solid var(--line); padding: 0.5rem 0; }
details > :not(summary) { margin-left: 1.1rem; }
summary { cursor: pointer; }
summary b { display: inline-block; width: 4.2rem; }
summary span, small { opacity: 0.75; }
ul { list-style: none; margin: 0.25rem 0; padding-left: 1rem; border-left: 2px solid var(--line); }
@media (max-width: 44rem) { body { display: block; margin: 1rem; } nav { display: none; } }
`;

/** The page has no script and fetches nothing. */
export const REFERENCE_POLICY = `default-src 'none'; style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'`;

const BOUNDS = [
  'default',
  'x-default',
  'minimum',
  'maximum',
  'maxLength',
  'minItems',
  'maxItems',
  'pattern',
] as const;

function text(value: unknown): string {
  return String(value).replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

function code(value: unknown): string {
  return `<code>${text(value)}</code>`;
}

function field(name: string, required: boolean, schema: JsonSchema): string {
  const bounds = BOUNDS.filter((key) => key in schema).map(
    (key) => `${key.replace('x-', '')} ${JSON.stringify(schema[key])}`,
  );
  const notes = [...(required ? [] : ['optional']), ...bounds].join(', ');
  const [type, ...nested] = typeOf(schema).split('<ul>');
  return `<li><b>${code(name)}</b> ${[`${type} <small>${text(notes)}</small>`, ...nested].join('<ul>')}</li>`;
}

function typeOf(schema: JsonSchema): string {
  const { $ref, items, properties, required = [], additionalProperties } = schema;
  const name = $ref?.split('/').at(-1);
  if (name) return `<a href="#schema-${text(name)}">${text(name)}</a>`;
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return choices.map(typeOf).join(' or ');
  const values = 'const' in schema ? [schema.const] : schema.enum;
  if (values) return values.map((value) => code(JSON.stringify(value))).join(' | ');
  if (items) return `list of ${typeOf(items as JsonSchema)}`;
  if (properties) {
    const fields = Object.entries(properties).map(([key, value]) =>
      field(key, required.includes(key), value as JsonSchema),
    );
    return `object<ul>${fields.join('')}</ul>`;
  }
  if (typeof additionalProperties !== 'object')
    return text([schema.format ?? schema.type ?? 'anything'].flat().join(' or '));
  return `map from ${typeOf((schema.propertyNames ?? { type: 'string' }) as JsonSchema)} to ${typeOf(additionalProperties)}`;
}

function contentOf(title: string, content: Content = {}): string {
  const forms = Object.entries(content).map(
    ([type, { schema }]) => `<div>${code(type)}: ${typeOf(schema)}</div>`,
  );
  return `<h4>${text(title)}</h4>${forms.join('')}`;
}

function operationOf(method: string, path: string, operation: Operation): string {
  const { operationId, summary, description, parameters = [], requestBody, responses } = operation;
  const fields = parameters.map(({ name, required, schema, in: place }) =>
    field(`${name} (${place})`, required, schema),
  );
  const answers = Object.entries(responses).map(([status, { description: meaning, content }]) =>
    contentOf(status === 'default' ? 'Errors' : `${status} ${meaning}`, content),
  );
  return `<details id="${text(operationId)}">
<summary><b>${text(method.toUpperCase())}</b> ${code(path)} <span>${text(summary)}</span></summary>
<p>${text(description)}</p>${fields.length > 0 ? `<h4>Parameters</h4><ul>${fields.join('')}</ul>` : ''}
${requestBody ? contentOf(requestBody.required ? 'Body' : 'Body (optional)', requestBody.content) : ''}
${answers.join('')}</details>`;
}

export function referencePage({ info, paths, components }: OpenApiDocument): string {
  const sections = new Map<string, string>();
  const operations = Object.entries(paths)
    .flatMap(([path, methods]) =>
      Object.entries(methods).map(([method, operation]) => ({
        tag: operation.tags[0],
        html: operationOf(method, path, operation),
      })),
    )
    .sort((one, other) => LAST_SECTIONS.indexOf(one.tag) - LAST_SECTIONS.indexOf(other.tag));
  for (const { tag, html } of operations) sections.set(tag, (sections.get(tag) ?? '') + html);
  const schemas = Object.entries(components.schemas)
    .sort(([one], [other]) => one.localeCompare(other))
    .map(([name, schema]) => `<h3 id="schema-${text(name)}">${text(name)}</h3>${typeOf(schema)}`);
  sections.set('schemas', schemas.join('\n'));

  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${text(info.title)}</title><style>${STYLE}</style>
<nav aria-label="Sections">${[...sections.keys()].map((tag) => `<a href="#section-${text(tag)}">${text(tag)}</a>`).join('')}</nav>
<main><h1>${text(info.title)} <small>${text(info.version)}</small></h1>
<p>${text(info.description)} Programs can read <a href="openapi.json">openapi.json</a>.</p>
${[...sections].map(([tag, body]) => `<h2 id="section-${text(tag)}">${text(tag)}</h2>${body}`).join('\n')}
</main></html>`;
}
