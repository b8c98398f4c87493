// A version's public interface as lines of text, derived from that version itself. It `offers` what a program may
// rely on, and `demands` what a program must send. A later version may offer more, and must not demand more.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export interface Surface {
  offers: Set<string>;
  /** Each demand, and the offer under which it arises. One under a new offer binds no older program. */
  demands: Map<string, string>;
}

export function breaks(was: Surface, now: Surface): string[] {
  const gone = [...was.offers].filter((line) => !now.offers.has(line));
  const added = [...now.demands].filter(([line, under]) => was.offers.has(under) && !was.demands.has(line));
  return [...gone.map((line) => `gone: ${line}`), ...added.map(([line]) => `new: ${line}`)];
}

/** The operators' route table, and the agents' two exchanges in its shape. */
export async function routesOf(root: string): Promise<any[]> {
  const { ROUTES } = await import(join(root, 'protocol/routes.ts'));
  const sync = await import(join(root, 'protocol/sync.ts'));
  return [
    ...Object.values(ROUTES),
    { at: `POST ${sync.AGENT_PATHS.enrol}`, body: sync.EnrolRequest, answer: sync.EnrolAnswer },
    { at: `POST ${sync.AGENT_PATHS.sync}`, body: sync.SyncRequest, answer: sync.SyncAnswer },
  ];
}

function addSchema(surface: Surface, at: string, schema: any, io: 'input' | 'output') {
  const { offers, demands } = surface;
  offers.add(at);
  for (const branch of schema.anyOf ?? schema.oneOf ?? schema.allOf ?? []) addSchema(surface, at, branch, io);
  for (const type of [schema.type ?? []].flat()) {
    // A request may take more types. An answer with a new one, such as null, is for its reader to cope with.
    if (io === 'input') offers.add(`${at} takes ${type}`);
    else demands.set(`${at} may be ${type}`, at);
  }
  for (const value of schema.enum ?? ('const' in schema ? [schema.const] : []))
    offers.add(`${at} = ${value}`);
  if (schema.items) addSchema(surface, `${at}[]`, schema.items, io);
  if (schema.propertyNames) addSchema(surface, `${at}{key}`, schema.propertyNames, io);
  if (schema.additionalProperties?.type) addSchema(surface, `${at}{}`, schema.additionalProperties, io);
  for (const [name, field] of Object.entries(schema.properties ?? {})) {
    addSchema(surface, `${at}.${name}`, field, io);
    if (!schema.required?.includes(name)) continue;
    if (io === 'input') demands.set(`${at}.${name} is required`, at);
    else offers.add(`${at}.${name} is always there`);
  }
}

const ROLES = ['viewer', 'operator', 'admin'];

export function apiSurface(routes: any[]): Surface {
  const surface: Surface = { offers: new Set(), demands: new Map() };
  for (const route of routes) {
    const { at, role, consumes, produces, status } = route;
    surface.offers.add(at);
    for (const [name, value] of Object.entries({ consumes, produces, status })) {
      if (value) surface.offers.add(`${at} ${name} ${value}`);
    }
    if (role) for (const each of ROLES.slice(ROLES.indexOf(role))) surface.offers.add(`${at} admits ${each}`);
    if (route.body?.safeParse(undefined).success === false) surface.demands.set(`${at} needs a body`, at);
    for (const part of ['params', 'query', 'body', 'answer']) {
      const io = part === 'answer' ? 'output' : 'input';
      if (route[part]) addSchema(surface, `${at} ${part}`, route[part].toJSONSchema({ io }), io);
    }
  }
  return surface;
}

export async function commandTreeOf(root: string) {
  const script = fileURLToPath(new URL('command-tree.mjs', import.meta.url));
  return JSON.parse((await promisify(execFile)(process.execPath, [script, root])).stdout);
}

export function cliSurface(tree: any): Surface {
  const { offers, demands }: Surface = { offers: new Set(), demands: new Map() };
  function add(command: any, at: string) {
    offers.add(at);
    if (command.defaultCommand) offers.add(`${at} defaults to ${command.defaultCommand}`);
    command.arguments.forEach(({ required, variadic }: any, index: number) => {
      offers.add(`${at} argument ${index + 1}`);
      if (variadic) offers.add(`${at} argument ${index + 1} repeats`);
      if (required) demands.set(`${at} argument ${index + 1} is required`, at);
    });
    for (const { names, takesValue, mandatory, choices = [], variable } of command.options) {
      for (const name of names) offers.add(`${at} ${name}${takesValue ? ' VALUE' : ''}`);
      for (const choice of choices) offers.add(`${at} ${names[0]} ${choice}`);
      if (variable) offers.add(`${at} reads ${variable}`);
      if (mandatory) demands.set(`${at} ${names[0]} is required`, at);
    }
    for (const child of command.commands) for (const name of child.names) add(child, `${at} ${name}`);
  }
  add(tree, 'klpfleet');
  return { offers, demands };
}
