export interface Output {
  write(text: string): unknown;
  isTTY?: boolean;
  columns?: number;
  rows?: number;
}

/** Where a command reads and writes. `process` is one. */
export interface Terminal {
  stdin: NodeJS.ReadableStream & { isTTY?: boolean };
  stdout: Output;
  stderr: Output;
}

/** Controls, which can move the cursor or set a title, and the marks that reorder or break a line. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Text from elsewhere, as one line that a terminal can only show. */
export function safeLine(text: string): string {
  return text.replace(UNSAFE, escaped);
}

/** The same, keeping line breaks. It leaves the value of a JSON text as it was. */
export function safeText(text: string): string {
  return text.split('\n').map(safeLine).join('\n');
}
