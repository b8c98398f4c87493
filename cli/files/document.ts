import * as z from 'zod';
import { type FieldError, fieldErrors } from '../../protocol/problem.js';
import { FileError, mistakeAt } from './input-file.js';
import { type Entry, nearestEntry, parseOutline, plainValue } from './outline.js';
import { reread } from './readings.js';
import { readRoughText } from './text-file.js';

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

function causeOf(root: Entry, schema: z.ZodType, { path, field, message }: FieldError): string {
  const { entry, exact } = nearestEntry(root, path);
  if (field === '') return `the file ${message.startsWith('must') ? message : `is not valid: ${message}`}`;
  if (message === 'unknown key') {
    const similar = similarKey(schema, String(path.at(-1)));
    return `${field}: unknown key${similar ? `; did you mean "${similar}"?` : ''}`;
  }
  if (!exact) return `${field}: ${message.startsWith('must be') ? 'is missing' : message}`;
  if (entry.value === undefined)
    return `${field}: has no value${entry.written === '' ? '' : '; quote it if you mean the word'}`;
  const isShort = typeof entry.value !== 'object' && entry.written.length <= MAX_QUOTED_LENGTH;
  return `${field}: ${message}${isShort ? ` (found ${JSON.stringify(entry.written)})` : ''}`;
}

/** Reads a YAML or JSON file as people save it. A `FileError` names each mistake's line and cause. */
export async function readDocument<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  const root = parseOutline(await readRoughText(path), path);
  const done = new Set<Entry>();
  for (let round = 1; ; round++) {
    const result = schema.safeParse(plainValue(root), { error: plainWords });
    if (result.success) return result.data;
    if (round < MAX_ROUNDS && reread(root, result.error.issues, done)) continue;

    const errors = fieldErrors(result.error.issues)
      .map((error) => ({ error, line: nearestEntry(root, error.path).entry.line }))
      .sort((a, b) => a.line - b.line);
    const lines = errors
      .slice(0, MAX_MISTAKES)
      .map(({ error, line }) => mistakeAt(path, line, causeOf(root, schema, error)));
    if (errors.length > MAX_MISTAKES)
      lines.push(`${path}: and ${errors.length - MAX_MISTAKES} more mistakes`);
    throw new FileError(lines.join('\n'));
  }
}

export function isDocumentPath(path: string): boolean {
  return /\.(ya?ml|json)$/i.test(path);
}
