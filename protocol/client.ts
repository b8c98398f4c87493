import type * as z from 'zod';
import { Problem, Refusal } from './problem.js';
import { type AnswerOf, methodAndPath, type Route, type RouteName, ROUTES, type Routes } from './routes.js';

export type CallInput<N extends RouteName> = (Routes[N] extends { params: infer S }
  ? { params: z.input<S> }
  : unknown) &
  (Routes[N] extends { query: infer S } ? { query?: z.input<S> } : unknown) &
  (Routes[N] extends { body: infer S } ? { body?: z.input<S> } : unknown) & {
    bytes?: Uint8Array<ArrayBuffer> | Blob;
    headers?: Record<string, string>;
    signal?: AbortSignal;
  };

/** The operators' API over `fetch`. An answer that is not 2xx is thrown as a `Refusal`. */
export interface Client {
  call<N extends RouteName>(name: N, input: CallInput<N>): Promise<AnswerOf<N>>;
  /** For the routes that do not answer with JSON. */
  open<N extends RouteName>(name: N, input: CallInput<N>): Promise<Response>;
}

/** As much of `fetch` as the client uses. */
export type Send = (
  url: URL,
  request: {
    method: string;
    headers: Record<string, string>;
    body?: string | Uint8Array<ArrayBuffer> | Blob;
    signal?: AbortSignal;
  },
) => Promise<Response>;

type LooseInput = CallInput<'whoami'> & { params?: Record<string, string>; query?: object; body?: unknown };

function urlOf(baseUrl: string, path: string, { params = {}, query = {} }: LooseInput): URL {
  const filled = path.replace(/:(\w+)/g, (_, key: string) => encodeURIComponent(params[key] ?? ''));
  const url = new URL(baseUrl.replace(/\/+$/, '') + filled);
  for (const [key, values] of Object.entries(query)) {
    for (const value of [values].flat()) if (value !== undefined) url.searchParams.append(key, String(value));
  }
  return url;
}

async function refusalOf(response: Response): Promise<Refusal> {
  const problem = Problem.safeParse(await response.json().catch(() => null)).data;
  const detail = problem?.detail ?? `The server answered ${response.status} ${response.statusText}.`;
  return new Refusal(response.status, problem?.code ?? 'http-error', detail, problem?.errors);
}

export function createClient(baseUrl: string, token: string, send?: Send): Client {
  async function open<N extends RouteName>(name: N, typedInput: CallInput<N>): Promise<Response> {
    const route: Route = ROUTES[name];
    const input = typedInput as LooseInput;
    const { method, path } = methodAndPath(route);
    const body = input.bytes ?? (input.body === undefined ? undefined : JSON.stringify(input.body));
    const headers: Record<string, string> = { authorization: `Bearer ${token}`, ...input.headers };
    if (body !== undefined) headers['content-type'] = route.consumes ?? 'application/json';
    const response = await (send ?? fetch)(urlOf(baseUrl, path, input), {
      method,
      headers,
      body,
      signal: input.signal,
    });
    if (!response.ok) throw await refusalOf(response);
    return response;
  }

  async function call<N extends RouteName>(name: N, input: CallInput<N>): Promise<AnswerOf<N>> {
    const response = await open(name, input);
    return (response.status === 204 ? undefined : await response.json()) as AnswerOf<N>;
  }

  return { call, open };
}
