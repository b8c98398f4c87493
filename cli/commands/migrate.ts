import type { Command } from 'commander';
import { EXIT } from '../failure.js';
import { terminalOf } from '../program.js';
import { Lifetime } from '../server/lifetime.js';
import { addStorageFlags, openStorage, type StorageFlags } from '../server/storage.js';

const EXAMPLES = `
Examples:
  DATABASE_URL=postgresql://klpfleet@db/klpfleet klpfleet migrate`;

export function register(program: Command): void {
  const command = program
    .command('migrate')
    .description("Bring the database's schema up to this release, and exit.");
  addStorageFlags(command);
  command.addHelpText('after', EXAMPLES).action((flags: StorageFlags) =>
    Lifetime.run(async (lifetime) => {
      // A signal must not let a deployment take an unfinished migration for a finished one.
      process.exitCode = EXIT.interrupted;
      const { applied } = await openStorage(flags, lifetime, { shared: true });
      process.exitCode = EXIT.ok;
      const lines = [...applied.map((name) => `Applied ${name}.`), 'The database is up to date.'];
      terminalOf(command).stdout.write(`${lines.join('\n')}\n`);
    }),
  );
}
