import type { EventEmitter } from 'node:events';
import type { Command, Option } from 'commander';
import { CommandFailure, EXIT } from './failure.js';

const ON = ['true', '1', 'yes', 'on'];
const OFF = ['false', '0', 'no', 'off'];

/** A flag is repeatable when it is variadic, or collects into a default that is a list or a record. */
function isRepeatable({ variadic, parseArg, defaultValue }: Option): boolean {
  return variadic || (parseArg !== undefined && typeof defaultValue === 'object' && defaultValue !== null);
}

/** Separated by commas or line breaks; a JSON list is for values that hold a comma. */
function listOf(variable: string, text: string): string[] {
  if (!text.trimStart().startsWith('[')) {
    return text.split(/[,\n]/).flatMap((item) => (item.trim() === '' ? [] : [item.trim()]));
  }
  try {
    return (JSON.parse(text) as unknown[]).map(String);
  } catch {
    throw new CommandFailure(`${variable} starts with "[" but is not a JSON list.`, EXIT.invalid);
  }
}

function isOn(variable: string, text: string): boolean {
  const word = text.trim().toLowerCase();
  if (ON.includes(word) || OFF.includes(word)) return ON.includes(word);
  throw new CommandFailure(`${variable} must be true or false, not "${text}".`, EXIT.invalid);
}

function bindOption(command: Command, option: Option): void {
  const variable = option.envVar ?? `KLPFLEET_${option.name().toUpperCase().replaceAll('-', '_')}`;
  option.env(variable);

  // Commander takes any value as "on", and a list as one item, so we stand between it and its own listener.
  const emitter = command as unknown as EventEmitter;
  const event = `optionEnv:${option.name()}`;
  const [accept] = emitter.listeners(event);
  emitter.removeAllListeners(event).on(event, () => {
    const text = process.env[variable] ?? '';
    // Compose and systemd pass a variable that was left unset as an empty one.
    if (text.trim() === '') return;
    if (option.required || option.optional) {
      for (const value of isRepeatable(option) ? listOf(variable, text) : [text]) accept?.(value);
    } else if (isOn(variable, text)) {
      accept?.();
    } else if (!option.negate) {
      command.setOptionValueWithSource(option.attributeName(), false, 'env');
    }
  });
}

/** Gives every flag a variable: `--state-dir` reads KLPFLEET_STATE_DIR. The flag wins where both are set. */
export function bindEnvironment(command: Command): void {
  for (const option of command.options) if (option.name() !== 'version') bindOption(command, option);
  command.commands.forEach(bindEnvironment);
}
