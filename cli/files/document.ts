import type * as z from 'zod';
import { parseDocument } from '../../readers/document.js';
import { TextError } from '../../readers/text-error.js';
import { FileError } from './input-file.js';
import { readLossyText } from './text-file.js';

/** Reads a YAML or JSON file as people save it. A `FileError` names each mistake's line and cause. */
export async function readDocument<T>(path: string, schema: z.ZodType<T>): Promise<T> {
  const text = await readLossyText(path);
  try {
    return parseDocument(text, path, schema);
  } catch (error) {
    throw error instanceof TextError ? new FileError(error.message) : error;
  }
}

export function isDocumentPath(path: string): boolean {
  return /\.(ya?ml|json)$/i.test(path);
}
