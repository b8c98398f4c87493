import { isMap, isNode, isScalar, isSeq, LineCounter, parseDocument, type Document } from 'yaml';
import type * as z from 'zod';
import { fieldErrors } from '../../protocol/problem.js';
import { FileError, mistakeAt } from './input-file.js';
import { readTextFile } from './text-file.js';

const MAX_MISTAKES = 10;

function offsetOf(document: Document, path: PropertyKey[]): number {
  let node: unknown = document.contents;
  let offset = 0;
  for (const key of path) {
    const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : null;
    node = pair ? pair.value : isSeq(node) ? node.items[Number(key)] : null;
    const place = pair ? pair.key : node;
    if (isNode(place)) offset = place.range?.[0] ?? offset;
  }
  return offset;
}

/** Reads a YAML or JSON file as people save it. A `FileError` names each mistake's line and cause. */
export async function readDocument<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  const lineCounter = new LineCounter();
  const options = { lineCounter, prettyErrors: false, stringKeys: true, merge: true };
  const document = parseDocument(await readTextFile(path), options);
  const at = (offset: number, cause: string): string =>
    mistakeAt(path, lineCounter.linePos(offset).line, cause);
  const [error] = document.errors;
  if (error) throw new FileError(at(error.pos[0], error.message));

  let result = schema.safeParse(document.toJS());
  for (const issue of result.error?.issues ?? []) {
    const node = document.getIn(issue.path, true);
    if (issue.code === 'invalid_type' && issue.expected === 'string' && isScalar(node))
      node.value = node.source;
  }
  result = schema.safeParse(document.toJS());
  if (result.success) return result.data;
  const mistakes = fieldErrors(result.error.issues)
    .slice(0, MAX_MISTAKES)
    .map(({ path, field, message }) =>
      at(offsetOf(document, path), field ? `${field}: ${message}` : message),
    );
  throw new FileError(mistakes.join('\n'));
}

export function isDocumentPath(path: string): boolean {
  return /\.(ya?ml|json)$/i.test(path);
}
