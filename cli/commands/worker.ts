import type { Command } from 'commander';
import { terminalOf } from '../program.js';
import { Lifetime } from '../server/lifetime.js';
import { addNoMigrateFlag, addStorageFlags, openStorage, type StorageFlags } from '../server/storage.js';
import { addWebhookFlag } from '../server/webhook-flag.js';
import { addWorkerFlags, runWorker, type WorkerFlags } from '../server/worker-part.js';

const EXAMPLES = `
Examples:
  DATABASE_URL=postgresql://klpfleet@db/klpfleet REDIS_URL=redis://queue klpfleet worker`;

export function register(program: Command): void {
  const command = program
    .command('worker')
    .description('Run a worker, which moves rollouts, delivers webhooks and prunes old history.');
  for (const add of [addStorageFlags, addNoMigrateFlag, addWorkerFlags, addWebhookFlag]) add(command);
  command.addHelpText('after', EXAMPLES).action((flags: StorageFlags & WorkerFlags) =>
    Lifetime.run(async (lifetime) => {
      await runWorker(flags, await openStorage(flags, lifetime, { shared: true }), lifetime);
      terminalOf(command).stdout.write('The klpfleet worker is running.\n');
      await lifetime.ended;
    }),
  );
}
