import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Client, createClient } from '../protocol/client.js';
import { startEmbeddedPostgres } from '../store/embedded/postgres.js';
import { migrate } from '../store/db/migrate.js';
import { PACKAGE_ROOT } from '../store/package-root.js';
import { newSecret } from '../store/access/secrets.js';
import { Child } from './child.js';

export const KLPFLEET = join(PACKAGE_ROOT, 'dist', 'klpfleet.js');
export const URL_PATTERN = /http:\/\/127\.0\.0\.1:\d+(?=\D)/;
export const SYNC_SECONDS = 30;
export const CVE = 'CVE-2026-0001';
export const FUNCTIONS = ['cmdline_proc_show', 'vfs_read', 'vfs_write'];

export interface Deployment {
  /** Removed afterwards. */
  folder: string;
  url: string;
  databaseUrl: string;
  client: Client;
  joinToken: string;
  api: Child;
  worker: Child;
}

/** The built `api` and `worker` with their defaults but for the interval, on a new PostgreSQL with fsync on, and the patch `fix`. */
export async function withDeployment<Result>(
  measure: (deployment: Deployment) => Promise<Result>,
): Promise<Result> {
  const folder = await mkdtemp(join(tmpdir(), 'klpfleet-bench-'));
  const postgres = await startEmbeddedPostgres({ folder, durable: true });
  const children: Child[] = [];
  try {
    await migrate(postgres.url);
    const token = newSecret('token');
    const env = { DATABASE_URL: postgres.url, KLPFLEET_ADMIN_TOKEN: token, KLPFLEET_LOG_LEVEL: 'warn' };
    const [api, worker] = [
      new Child([KLPFLEET, 'api', '--port', '0', '--sync-interval', `${SYNC_SECONDS}s`], env),
      new Child([KLPFLEET, 'worker'], env),
    ];
    children.push(api, worker);
    const url = await api.prints(URL_PATTERN);
    const client = createClient(url, token);
    const objects = [{ name: 'vmlinux', funcs: FUNCTIONS.map((name) => ({ name })) }];
    await client.call('createPatch', { body: { name: 'fix', cves: [CVE], objects } });
    const { token: joinToken } = await client.call('createJoinToken', { body: {} });
    return await measure({ folder, url, databaseUrl: postgres.url, client, joinToken, api, worker });
  } finally {
    await Promise.all(children.map((child) => child.stop()));
    await postgres.stop();
    await rm(folder, { recursive: true, force: true });
  }
}
