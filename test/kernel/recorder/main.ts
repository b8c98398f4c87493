import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { CommandFailure, EXIT } from '../../../cli/failure.js';
import { installedRelease, type Series } from '../installed.js';
import { readScript, record } from './record.js';

const command = new Command('npm run record --')
  .description('Play transcripts on Linux under QEMU, and write its answers into them.')
  .argument('<transcript...>', 'each with its catalogue, modules.json, in the same folder')
  .addOption(
    new Option('--kernel <series>', 'the installed kernel to boot').choices(['6.12', '6.1']).default('6.12'),
  )
  .parse();

try {
  // npm runs a script in the package's root, and names the user's folder in INIT_CWD.
  const paths = command.args.map((path) => resolve(process.env.INIT_CWD ?? '.', path));
  const scripts = await Promise.all(paths.map(readScript));
  const release = installedRelease(command.opts<{ kernel: Series }>().kernel);
  for (const script of scripts) {
    await record(release, script);
    console.log(`Recorded ${script.path} on Linux ${release}`);
  }
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = error instanceof CommandFailure ? EXIT.invalid : 1;
}
