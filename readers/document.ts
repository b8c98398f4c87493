import * as z from 'zod';
import { type FieldError, fieldErrors } from '../protocol/problem.js';
import { coerce, flatten } from './coercion.js';
import { mistakeAt, TextError } from './text-error.js';
import { type Entry, nearestEntry, parseYamlTree, plainValue } from './yaml-tree.js';

const MAX_MISTAKES = 10;
/** Each round can uncover mistakes one level further in. */
const MAX_ROUNDS = 8;
const MAX_QUOTED_LENGTH = 60;

const TYPE_WORDS: Readonly<Record<string, string>> = {
  string: 'text',
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  array: 'a list',
  object: 'a set of "key: value" pairs',
  record: 'a set of "key: value" pairs',
};

/** For issues to which the schema gives no words of its own. */
function plainWords(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code === 'invalid_type') return `must be ${TYPE_WORDS[issue.expected] ?? issue.expected}`;
  if (issue.code === 'invalid_value') return `must be ${issue.values.map(String).join(' or ')}`;
  return undefined;
}

/** A key of the schema that differs from this one only in case, separators or a plural. */
function similarKey(schema: z.ZodType, key: string): string | undefined {
  const stem = (text: string): string => text.toLowerCase().replace(/[^a-z0-9]|s$/g, '');
  const known: string[] = [];
  z.toJSONSchema(schema, {
    io: 'input',
    unrepresentable: 'any',
    override: ({ jsonSchema }) => known.push(...Object.keys(jsonSchema.properties ?? {})),
  });
  return known.includes(key) ? undefined : known.find((other) => stem(other) === stem(key));
}

/** The codes of the issues at a path. An unknown key is reported on its parent, and counts as the key's. */
function codesAt(issues: readonly z.core.$ZodIssue[], path: PropertyKey[]): z.core.$ZodIssue['code'][] {
  const isHere = (other: PropertyKey[]): boolean =>
    other.length === path.length && other.every((key, index) => key === path[index]);
  return issues
    .filter((issue) =>
      issue.code === 'unrecognized_keys'
        ? isHere([...issue.path, path.at(-1) ?? '']) && issue.keys.includes(String(path.at(-1)))
        : isHere(issue.path),
    )
    .map(({ code }) => code);
}

function causeOf(
  root: Entry,
  schema: z.ZodType,
  issues: readonly z.core.$ZodIssue[],
  { path, field, message }: FieldError,
): string {
  const { entry, exact } = nearestEntry(root, path);
  const codes = codesAt(issues, path);
  if (path.length === 0)
    return `the file ${codes.includes('invalid_type') ? '' : 'is not valid: '}${message}`;
  if (codes.includes('unrecognized_keys')) {
    const similar = similarKey(schema, String(path.at(-1)));
    return `${field}: unknown key${similar ? `; did you mean "${similar}"?` : ''}`;
  }
  // A rule between fields can name one that was left to its default.
  if (!exact) return `${field}: ${codes.includes('custom') ? message : 'is missing'}`;
  if (entry.value === undefined)
    return `${field}: has no value${entry.written === '' ? '' : '; quote it if you mean the word'}`;
  const isShort = typeof entry.value !== 'object' && entry.written.length <= MAX_QUOTED_LENGTH;
  return `${field}: ${message}${isShort ? ` (found ${JSON.stringify(entry.written)})` : ''}`;
}

/** Reads YAML or JSON as people write it. A `TextError` names each mistake's line and cause. */
export function parseDocument<T>(text: string, origin: string, schema: z.ZodType<T>): T {
  const root = parseYamlTree(text, origin);
  const done = new Set<Entry>();
  for (let round = 1; ; round++) {
    const result = schema.safeParse(plainValue(root), { error: plainWords });
    if (result.success) return result.data;
    if (round < MAX_ROUNDS && coerce(root, result.error.issues, done)) continue;

    const errors = fieldErrors(result.error.issues)
      .map((error) => ({ error, line: nearestEntry(root, error.path).entry.line }))
      .sort((a, b) => a.line - b.line);
    const issues = flatten(result.error.issues);
    const lines = errors
      .slice(0, MAX_MISTAKES)
      .map(({ error, line }) => mistakeAt(origin, line, causeOf(root, schema, issues, error)));
    if (errors.length > MAX_MISTAKES)
      lines.push(`${origin}: and ${errors.length - MAX_MISTAKES} more mistakes`);
    throw new TextError(lines.join('\n'));
  }
}
