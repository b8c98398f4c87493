// npm run migration:write -- NAME     adds a migration for what changed in prisma/schema.prisma
// npm run migration:write -- --amend  rewrites the newest one, which must not have been released
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { startEmbeddedPostgres } from '../store/embedded/postgres.js';
import { MIGRATIONS_FOLDER, readMigrations } from '../store/db/migrate.js';
import { schemaDiff } from './schema-diff.js';

/** Beside each migration lies the schema that it leads to, from which the next one starts. */
const SNAPSHOT = 'schema.snapshot';
/** `--amend` keeps this line and all below it: SQL that Prisma's schema cannot express. */
const KEEP_BELOW = '-- Not from schema.prisma';

async function diffOnScratchServer(from: string | null, to: string): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'klpfleet-migration-'));
  const postgres = await startEmbeddedPostgres({ folder, durable: false });
  try {
    return await schemaDiff(postgres.url, from, to);
  } finally {
    await postgres.stop();
    await rm(folder, { recursive: true });
  }
}

async function writeMigration(argument = ''): Promise<string> {
  const migrations = await readMigrations();
  const amended = argument === '--amend' ? migrations.pop() : undefined;
  if (!amended && !/^[a-z][a-z0-9_]*$/.test(argument)) {
    throw new Error('Give a name such as add_node_notes, or --amend to rewrite the newest migration.');
  }
  const previous = migrations.at(-1);
  const from = previous ? await readFile(join(MIGRATIONS_FOLDER, previous.name, SNAPSHOT), 'utf8') : null;
  const schema = await readFile(join(MIGRATIONS_FOLDER, '../schema.prisma'), 'utf8');
  const sql = await diffOnScratchServer(from, schema);
  const kept = amended?.sql.includes(KEEP_BELOW) ? amended.sql.slice(amended.sql.indexOf(KEEP_BELOW)) : '';

  const name = amended?.name ?? `${String(migrations.length + 1).padStart(4, '0')}_${argument}`;
  const folder = join(MIGRATIONS_FOLDER, name);
  await mkdir(folder, { recursive: true });
  await writeFile(join(folder, 'migration.sql'), `${sql.trimEnd()}\n${kept && '\n'}${kept}`);
  await writeFile(join(folder, SNAPSHOT), schema);
  return folder;
}

try {
  console.log(`Wrote ${await writeMigration(process.argv[2])}`);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
}
