import { type Output, safeLine } from '../terminal.js';

const TONES = { good: 32, warn: 33, bad: 31, busy: 36, dim: 2, strong: 1 } as const;
export type Tone = keyof typeof TONES;

/** Views are made of cells and not of strings, so that all their text passes `safeLine` in one place. */
export type Cell = string | number | { text: string; tone: Tone | undefined };
export type Line = Cell[];

export function toned(tone: Tone | undefined, text: string): Cell {
  return { text, tone };
}

function textOf(cell: Cell): string {
  return safeLine(typeof cell === 'object' ? cell.text : String(cell));
}

function widthOf(cell: Cell): number {
  return [...textOf(cell)].length;
}

/** Pads every cell but a row's last to its column's width. */
export function columns(rows: Line[]): Line[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, index) => (widths[index] = Math.max(widths[index] ?? 0, widthOf(cell))));
  }
  return rows.map((row) => {
    const cells = row.slice(0, row.findLastIndex((cell) => widthOf(cell) > 0) + 1);
    return cells.flatMap((cell, index) =>
      index === cells.length - 1 ? [cell] : [cell, ' '.repeat((widths[index] ?? 0) - widthOf(cell) + 2)],
    );
  });
}

/** Nothing at all where there are no rows. */
export function table(headings: string[], rows: Line[]): Line[] {
  return rows.length === 0 ? [] : columns([headings.map((heading) => toned('dim', heading)), ...rows]);
}

/** One line for each value that is not null. */
export function fields(values: Record<string, Cell | null>): Line[] {
  return columns(
    Object.entries(values).flatMap(([name, value]) => (value === null ? [] : [[toned('dim', name), value]])),
  );
}

/** Puts an empty line between the parts that are not empty. */
export function paragraphs(...parts: Line[][]): Line[] {
  return parts.filter((part) => part.length > 0).flatMap((part, index) => (index > 0 ? [[], ...part] : part));
}

export function titled(title: string, lines: Line[]): Line[] {
  return lines.length === 0 ? [] : [[toned('strong', title)], ...lines];
}

function renderLine(line: Line, coloured: boolean, maxWidth: number): string {
  let room = maxWidth;
  let rendered = '';
  for (const cell of line) {
    if (room <= 0) break;
    const characters = [...textOf(cell)];
    const text =
      characters.length > room ? `${characters.slice(0, room - 1).join('')}…` : characters.join('');
    room -= characters.length;
    const tone = coloured && typeof cell === 'object' ? cell.tone : undefined;
    rendered += tone ? `\x1b[${TONES[tone]}m${text}\x1b[0m` : text;
  }
  return `${rendered}\n`;
}

export function isInteractive(output: Output): boolean {
  return output.isTTY === true && process.env.TERM !== 'dumb';
}

export function render(lines: Line[], output: Output, maxWidth = Infinity): string {
  const coloured = isInteractive(output) && !process.env.NO_COLOR;
  return lines.map((line) => renderLine(line, coloured, maxWidth)).join('');
}

export function print(lines: Line[], output: Output): void {
  output.write(render(lines, output));
}
