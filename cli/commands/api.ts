import type { Command } from 'commander';
import { terminalOf } from '../program.js';
import { addApiFlags, addTlsFlags, type ApiFlags, apiSettings, runApi } from '../server/api-part.js';
import { banner, ensureFirstTokens, TOKENS_HELP } from '../server/first-tokens.js';
import { Lifetime } from '../server/lifetime.js';
import { addNoMigrateFlag, addStorageFlags, openStorage, type StorageFlags } from '../server/storage.js';
import { addWebhookFlag } from '../server/webhook-flag.js';

const EXAMPLES = `
Examples:
  DATABASE_URL=postgresql://klpfleet@db/klpfleet klpfleet api --host 0.0.0.0 --trust-proxy`;

export function register(program: Command): void {
  const command = program
    .command('api')
    .description('Run the API and the dashboard. Rollouts move only while a worker runs too.');
  for (const add of [addApiFlags, addTlsFlags, addStorageFlags, addNoMigrateFlag, addWebhookFlag])
    add(command);
  command.addHelpText('after', TOKENS_HELP + EXAMPLES).action((flags: StorageFlags & ApiFlags) =>
    Lifetime.run(async (lifetime) => {
      const settings = await apiSettings(flags);
      const storage = await openStorage(flags, lifetime, { shared: true });
      const admin = await ensureFirstTokens(storage, flags.data);
      terminalOf(command).stdout.write(banner(await runApi(settings, flags, storage, lifetime), admin));
      await lifetime.ended;
    }),
  );
}
