import { OPERATOR_COMMANDS } from './operator/commands.js';
import { type CommandTable, runAsProcess } from './program.js';

// One line for each command: `name: { summary: '...', load: () => import('./commands/name.js') },`
// prettier-ignore
const COMMANDS: CommandTable = {
  replay: { summary: 'Play a transcript on the in-process kernel', load: () => import('./commands/replay.js') },
  ...OPERATOR_COMMANDS,
};

await runAsProcess(COMMANDS);
