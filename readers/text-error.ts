/** A legacy code page does not say which it is, and a guess would change a label in silence. */
export const NOT_TEXT = 'this is not UTF-8 or UTF-16 text; save the file as UTF-8';

/** Text that cannot be read. The message names the cause, and the place if the text has several lines. */
export class TextError extends Error {
  override name = 'TextError';
}

/** `origin` is where the text came from: a path, or the name of a field. */
export function mistakeAt(origin: string, line: number, cause: string): string {
  return `${origin}, line ${line}: ${cause}`;
}
