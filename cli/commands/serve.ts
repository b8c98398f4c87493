import type { Command } from 'commander';
import { terminalOf } from '../program.js';
import { addApiFlags, addTlsFlags, type ApiFlags, apiSettings, runApi } from '../server/api-part.js';
import { banner, ensureFirstTokens, TOKENS_HELP } from '../server/first-tokens.js';
import { Lifetime } from '../server/lifetime.js';
import { addNoMigrateFlag, addStorageFlags, openStorage, type StorageFlags } from '../server/storage.js';
import { addWebhookFlag } from '../server/webhook-flag.js';
import { addWorkerFlags, runWorker, type WorkerFlags } from '../server/worker-part.js';

const EXAMPLES = `
Examples:
  klpfleet serve --data /var/lib/klpfleet
  klpfleet serve --host 0.0.0.0 --port 8443 --tls-cert chain.pem --tls-key key.pem`;

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description('Run the API, a worker and the dashboard in one process.');
  for (const add of [
    addApiFlags,
    addTlsFlags,
    addStorageFlags,
    addNoMigrateFlag,
    addWorkerFlags,
    addWebhookFlag,
  ]) {
    add(command);
  }
  command
    .addHelpText('after', TOKENS_HELP + EXAMPLES)
    .action((flags: StorageFlags & ApiFlags & WorkerFlags) =>
      Lifetime.run(async (lifetime) => {
        const settings = await apiSettings(flags);
        const storage = await openStorage(flags, lifetime, { shared: false });
        const admin = await ensureFirstTokens(storage, flags.data);
        await runWorker(flags, storage, lifetime);
        const url = await runApi(settings, flags, storage, lifetime);
        terminalOf(command).stdout.write(banner(url, admin));
        await lifetime.ended;
      }),
    );
}
