import { FileError, mistakeAt, readInputFile } from './input-file.js';

const MAX_TEXT_BYTES = 4 * 2 ** 20;

/** UTF-16 shows itself by its mark, or by the zero half of a first character that is ASCII. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

function decodeText(bytes: Uint8Array, path: string): string {
  const text = new TextDecoder(encodingOf(bytes))
    .decode(bytes)
    .replace(/\r+\n|\r/g, '\n')
    .replace(/^\uFEFF+/gm, '');
  // A legacy code page does not say which it is, and a guess would change a label in silence.
  const unreadable = text.search(/[\0\uFFFD]/);
  if (unreadable < 0) return text;
  const line = text.slice(0, unreadable).split('\n').length;
  throw new FileError(mistakeAt(path, line, 'this is not UTF-8 or UTF-16 text; save the file as UTF-8'));
}

/** A text file however it was saved, with no byte-order mark and with `\n` ending its lines. */
export async function readTextFile(path: string): Promise<string> {
  return decodeText(await readInputFile(path, MAX_TEXT_BYTES), path);
}
