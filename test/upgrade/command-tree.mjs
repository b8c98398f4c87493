// node command-tree.mjs ROOT
// Prints the commands of the built `klpfleet` under ROOT, as commander holds them when it is about to parse.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const main = join(process.argv[2], 'dist', 'klpfleet.js');
const { Command } = createRequire(main)('commander');

function describe(command) {
  return {
    names: [command.name(), ...command.aliases()],
    defaultCommand: command._defaultCommandName,
    arguments: command.registeredArguments.map(({ required, variadic }) => ({ required, variadic })),
    options: command.options.map(({ long, short, required, mandatory, argChoices, envVar }) => ({
      names: [long, short].filter(Boolean),
      takesValue: required,
      mandatory,
      choices: argChoices,
      variable: envVar,
    })),
    commands: command.commands.map(describe),
  };
}

/** The program loads only the command that it is asked for, so it is run once for each. */
async function treeFor(...args) {
  let tree;
  Command.prototype.parseAsync = async function () {
    tree = describe(this);
  };
  process.argv = [process.execPath, main, ...args];
  await import(`${pathToFileURL(main)}?${args}`);
  return tree;
}

const program = await treeFor();
for (const [index, { names }] of program.commands.entries()) {
  program.commands[index] = (await treeFor(names[0])).commands.find((each) => each.names[0] === names[0]);
}
console.log(JSON.stringify(program));
