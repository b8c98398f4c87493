import { InvalidArgumentError, Option } from 'commander';
import type * as z from 'zod';
import { fieldErrors } from '../protocol/problem.js';
import { Labels } from '../protocol/text.js';

/** A parser for a flag or an argument that the schema describes. */
export function checked<T>(schema: z.ZodType<T>): (value: unknown) => T {
  return (value) => {
    const result = schema.safeParse(value);
    if (result.success) return result.data;
    throw new InvalidArgumentError(`(${fieldErrors(result.error.issues)[0]?.message})`);
  };
}

export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\s*\d+\s*$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`(must be a whole number from ${min} to ${max})`);
  };
}

/** A flag that may be given several times. Its value is a list, empty by default. */
export function repeatableOption<T>(
  flags: string,
  description: string,
  parse: (text: string) => T[],
): Option {
  return new Option(flags, `${description}; repeatable`)
    .argParser((text, earlier: T[]) => [...earlier, ...parse(text)])
    .default([], 'none');
}

function addLabels(text: string, earlier: Labels): Labels {
  const labels = new Map(Object.entries(earlier));
  // A comma starts another label only where a KEY= follows, so a value may hold one.
  for (const pair of text.split(/,(?=\s*[\w./-]+\s*=)/)) {
    const at = pair.indexOf('=');
    if (at < 0) throw new InvalidArgumentError('(must be KEY=VALUE)');
    const [key, value] = [pair.slice(0, at).trim(), pair.slice(at + 1).trim()];
    if ((labels.get(key) ?? value) !== value) throw new InvalidArgumentError(`("${key}" has two values)`);
    labels.set(key, value);
  }
  // The schema would drop this key in silence, and an emptied selector matches every node.
  if (labels.has('__proto__')) throw new InvalidArgumentError('("__proto__" is not a label name)');
  return checked(Labels)(Object.fromEntries(labels));
}

/** A repeatable `KEY=VALUE` flag, which also takes `a=1,b=2`. Its value is a record, empty by default. */
export function labelsOption(flags: string, description: string): Option {
  return new Option(flags, `${description}; repeatable`).argParser(addLabels).default({}, 'none');
}
