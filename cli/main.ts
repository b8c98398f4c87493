import { type CommandTable, runAsProcess } from './program.js';

// One line for each command: `name: { summary: '...', load: () => import('./commands/name.js') },`
// prettier-ignore
const COMMANDS: CommandTable = {
};

await runAsProcess(COMMANDS);
