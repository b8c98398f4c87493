import { STATUS_CODES } from 'node:http';
import * as z from 'zod';
import manifest from '../../package.json' with { type: 'json' };
import { Problem } from '../../protocol/problem.js';
import { methodAndPath, type Route, ROUTES } from '../../protocol/routes.js';
import { AGENT_PATHS, EnrolAnswer, EnrolRequest, SyncAnswer, SyncRequest } from '../../protocol/sync.js';
import { Sha256 } from '../../protocol/text.js';
import { type JsonSchema, SchemaCatalogue } from './schemas.js';

export type Content = Record<string, { schema: JsonSchema }>;

export interface Parameter {
  name: string;
  in: 'path' | 'query' | 'header';
  required: boolean;
  schema: JsonSchema;
}

export interface Operation {
  operationId: string;
  summary: string;
  description: string;
  tags: [string];
  security: Record<string, string[]>[];
  parameters: Parameter[];
  requestBody?: { required: boolean; content: Content };
  responses: Record<string, { description: string; content?: Content }>;
}

export interface OpenApiDocument {
  openapi: string;
  info: { title: string; version: string; description: string; license: object };
  servers: { url: string }[];
  paths: Record<string, Record<string, Operation>>;
  components: { schemas: Record<string, JsonSchema>; securitySchemes: object };
}

/** Who may call it: an operator's role, or one of the agents' two secrets, or anybody. */
type Described = Omit<Route, 'at' | 'role'> & { at: string; role: Route['role'] | 'join' | 'node' | null };

const Status = z.object({ status: z.string() });

// prettier-ignore
const OTHER_ROUTES: Record<string, Described> = {
  enrol: { at: `POST ${AGENT_PATHS.enrol}`, role: 'join', summary: "Trade a join token for a node's own credential", body: EnrolRequest, answer: EnrolAnswer, status: 201 },
  sync: { at: `POST ${AGENT_PATHS.sync}`, role: 'node', summary: 'Report, and wait for desired state', body: SyncRequest, answer: SyncAnswer },
  downloadBuild: { at: `GET ${AGENT_PATHS.builds}/:sha256`, role: 'node', summary: 'Fetch a build that is assigned to this node', params: z.object({ sha256: Sha256 }), produces: 'application/octet-stream' },
  health: { at: 'GET /healthz', role: null, summary: 'The process is alive', answer: Status },
  readiness: { at: 'GET /readyz', role: null, summary: 'The process can reach its database', answer: Status },
  metrics: { at: 'GET /metrics', role: null, summary: 'Metrics for Prometheus', produces: 'text/plain' },
  openApi: { at: 'GET /openapi.json', role: null, summary: 'This description', answer: z.looseObject({}) },
};

const ACCESS = {
  viewer: { scheme: 'token', text: 'Needs a token of any role.' },
  operator: { scheme: 'token', text: 'Needs an operator or admin token.' },
  admin: { scheme: 'token', text: 'Needs an admin token.' },
  join: { scheme: 'joinToken', text: 'Needs a join token.' },
  node: { scheme: 'nodeCredential', text: "Needs the node's credential." },
} as const;

const IDEMPOTENCY_KEY: Parameter = {
  name: 'Idempotency-Key',
  in: 'header',
  required: false,
  schema: { type: 'string' },
};

function parametersOf(schemas: SchemaCatalogue, place: 'path' | 'query', shape?: z.ZodType): Parameter[] {
  const { properties = {}, required = [] } = shape ? schemas.describe(shape, 'input') : {};
  return Object.entries(properties).map(([name, schema]) => ({
    name,
    in: place,
    required: required.includes(name),
    schema: schema as JsonSchema,
  }));
}

function opaque(mediaType: string): Content {
  const format = mediaType.startsWith('text/') ? undefined : 'binary';
  return { [mediaType]: { schema: { type: 'string', format } } };
}

function operationOf(schemas: SchemaCatalogue, name: string, route: Described, path: string): Operation {
  const { role, body, consumes, answer, produces } = route;
  const access = role && ACCESS[role];
  const request = consumes
    ? opaque(consumes)
    : body && { 'application/json': { schema: schemas.describe(body, 'input') } };
  const content = produces
    ? opaque(produces)
    : answer && { 'application/json': { schema: schemas.describe(answer, 'output') } };
  const status = route.status ?? (content ? 200 : 204);
  return {
    operationId: name,
    summary: route.summary,
    description: access?.text ?? 'Needs no token.',
    tags: [/^\/v1\/([^/]+)/.exec(path)?.[1] ?? 'service'],
    security: access ? [{ [access.scheme]: [] }] : [],
    parameters: [
      ...parametersOf(schemas, 'path', route.params),
      ...parametersOf(schemas, 'query', route.query),
      ...(name === 'createRollout' ? [IDEMPOTENCY_KEY] : []),
    ],
    requestBody: request && { required: !body?.safeParse(undefined).success, content: request },
    responses: {
      [status]: { description: STATUS_CODES[status] ?? '', content },
      default: {
        description: 'An RFC 9457 problem document',
        content: { 'application/problem+json': { schema: schemas.describe(Problem, 'output') } },
      },
    },
  };
}

/** OpenAPI 3.1, from the same table and zod schemas that validate requests. */
export function openApiDocument(): OpenApiDocument {
  const schemas = new SchemaCatalogue();
  const paths: OpenApiDocument['paths'] = {};
  for (const [name, route] of Object.entries<Described>({ ...ROUTES, ...OTHER_ROUTES })) {
    const { method, path } = methodAndPath(route as Route);
    const operations = (paths[path.replace(/:(\w+)/g, '{$1}')] ??= {});
    operations[method.toLowerCase()] = operationOf(schemas, name, route, path);
  }
  const bearer = { type: 'http', scheme: 'bearer' };
  return {
    openapi: '3.1.0',
    info: {
      title: 'klpfleet API',
      version: manifest.version,
      description:
        'Send a token as "Authorization: Bearer TOKEN". Errors are RFC 9457 problem documents. ' +
        'Lists answer {items, next}: pass "next" as "cursor" to get the following page.',
      license: { name: manifest.license, identifier: manifest.license },
    },
    servers: [{ url: '/' }],
    paths,
    components: {
      schemas: schemas.named,
      securitySchemes: { token: bearer, joinToken: bearer, nodeCredential: bearer },
    },
  };
}
