import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { ensureJoinToken, hasAdminToken } from '../../store/access/first-tokens.js';
import { newSecret } from '../../store/access/secrets.js';
import { ensureAdminToken, findToken } from '../../store/access/tokens.js';
import { CommandFailure, EXIT } from '../failure.js';
import type { Storage } from './storage.js';

const ADVISED_LENGTH = 16;

export const TOKENS_HELP = `
Variables with no flag, since other users can read a command line:
  KLPFLEET_ADMIN_TOKEN         the first admin token; otherwise one is generated
  KLPFLEET_INITIAL_JOIN_TOKEN  a join token to have from the start
`;

export interface AdminToken {
  secret: string;
  /** Where it is kept, unless the environment gave it. */
  file?: string;
  isNew?: boolean;
}

function secretFromEnvironment(variable: string, { log }: Storage): string | undefined {
  const secret = process.env[variable]?.trim();
  if (!secret) return undefined;
  if (!/^[ -~]{1,1000}$/.test(secret)) {
    throw new CommandFailure(`${variable} must be up to 1000 printable ASCII characters.`, EXIT.invalid);
  }
  if (secret.length < ADVISED_LENGTH) log.warn(`${variable} is short enough to be guessed`);
  return secret;
}

function tokenFile(folder: string): string {
  return resolve(folder, 'admin-token');
}

/** On disk before it is in the database, so that a crash cannot leave an admin whom nobody knows. */
export async function generateAdminToken({ db }: Storage, folder: string): Promise<AdminToken> {
  const [secret, file] = [newSecret('token'), tokenFile(folder)];
  const draft = `${file}.${process.pid}`;
  await mkdir(dirname(file), { recursive: true, mode: 0o700 });
  await writeFile(draft, `${secret}\n`, { mode: 0o600, flush: true });
  await rename(draft, file);
  await ensureAdminToken(db, secret);
  return { secret, file, isNew: true };
}

/** Stores the tokens from the environment, and generates an admin token only if the database has none. */
export async function ensureFirstTokens(storage: Storage, folder: string): Promise<AdminToken | null> {
  const { db, log } = storage;
  const join = secretFromEnvironment('KLPFLEET_INITIAL_JOIN_TOKEN', storage);
  if (join) await ensureJoinToken(db, join);

  const given = secretFromEnvironment('KLPFLEET_ADMIN_TOKEN', storage);
  if (given) {
    await ensureAdminToken(db, given);
    if (await findToken(db, given)) return { secret: given };
    log.warn('KLPFLEET_ADMIN_TOKEN has been revoked, and stays so');
  }
  const file = tokenFile(folder);
  const kept = (await readFile(file, 'utf8').catch(() => '')).trim();
  if (await findToken(db, kept)) return { secret: kept, file };
  return (await hasAdminToken(db)) ? null : generateAdminToken(storage, folder);
}

/** A secret is printed once, when it is generated: stdout often ends up in a journal. */
export function banner(url: string, admin: AdminToken | null): string {
  const lines = [`klpfleet is listening on ${url}`];
  if (admin?.isNew) lines.push(`Admin token: ${admin.secret}`);
  if (admin?.file) lines.push(`The admin token is kept in ${admin.file}`);
  return `${lines.join('\n')}\n`;
}
