import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createTestDatabase, type TestDatabase } from '../support/postgres.js';
import { Network } from './network.js';
import { type Program, run, start } from './programs.js';
import type { Release } from './releases.js';

export const JOIN_TOKEN = 'the-join-token-of-the-upgrade-tests';
const ADMIN_TOKEN = 'the-admin-token-of-the-upgrade-tests';
const PACE = ['--sync-interval=2s', '--watch-interval=500ms', '--silence-grace=1h', '--preflight-timeout=1h'];

/** One user's installation: a database, a folder and a fleet, under whichever version is started on them. */
export class Site {
  readonly network = new Network();
  folder!: string;
  database!: TestDatabase;
  url!: string;
  private readonly processes: Program[] = [];

  constructor(readonly release: Release) {}

  async open() {
    this.folder = await mkdtemp(join(tmpdir(), 'klpfleet-test-'));
    this.database = await createTestDatabase({ empty: true });
    await this.network.listen();
  }

  async close() {
    await Promise.all(this.processes.map((each) => each.stop('SIGKILL')));
    this.network.close();
    await this.database.drop();
    await rm(this.folder, { recursive: true, force: true });
  }

  start(root: string, args: string[], env = {}) {
    const started = start(root, args, { cwd: this.folder, env });
    this.processes.push(started);
    return started;
  }

  /** Only the first start is given tokens. Later ones must find them in the database. */
  async startApi(root: string) {
    const tokens = { KLPFLEET_ADMIN_TOKEN: ADMIN_TOKEN, KLPFLEET_INITIAL_JOIN_TOKEN: JOIN_TOKEN };
    const env = { DATABASE_URL: this.database.url, ...(this.url === undefined && tokens) };
    const api = this.start(root, ['api', '--port=0', '--allow-private-webhooks', ...PACE], env);
    this.url = (await api.waitFor(/^klpfleet is listening on (\S+)\n/m))[1]!;
    return api;
  }

  startWorker(root: string) {
    return this.start(root, ['worker', '--allow-private-webhooks'], { DATABASE_URL: this.database.url });
  }

  async simulate(root: string, groups: object[]) {
    await writeFile(join(this.folder, 'fleet.json'), JSON.stringify({ groups }));
    const flags = [`--server=${this.network.url}`, `--join-token=${JOIN_TOKEN}`, '--history=loads.jsonl'];
    await this.start(root, ['simulate', '--fleet=fleet.json', ...flags]).waitFor(/^Enrolled/m);
  }

  /** Every load and disable on a simulated kernel, by the simulator's own account. */
  async loads() {
    return (await readFile(join(this.folder, 'loads.jsonl'), 'utf8')).split('\n');
  }

  /** A command line, split at its spaces, that must succeed. */
  cli(root: string, line: string) {
    const env = { KLPFLEET_URL: this.url, KLPFLEET_TOKEN: ADMIN_TOKEN };
    return run(root, line.split(' '), { cwd: this.folder, env });
  }

  request(method: string, path: string, body?: unknown, headers = {}) {
    const type = body !== undefined && { 'content-type': 'application/json' };
    return fetch(this.url + path, {
      method,
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${ADMIN_TOKEN}`, ...type, ...headers },
    });
  }

  /** A request that must succeed. */
  async call(...request: Parameters<Site['request']>): Promise<any> {
    const answer = await this.request(...request);
    const text = await answer.text();
    if (!answer.ok) throw new Error(`${request[0]} ${request[1]}: ${answer.status} ${text}`);
    return answer.headers.get('content-type')?.includes('json') ? JSON.parse(text) : text;
  }

  async nodes(filter = ''): Promise<any[]> {
    return (await this.call('GET', `/v1/nodes?limit=1000${filter}`)).items;
  }
}
