import type { Output } from '../terminal.js';
import { type Line, render } from './layout.js';

const FALLBACK_SIZE = { columns: 80, rows: 24 };

/** The last lines of a terminal, drawn again in place. */
export class LiveRegion {
  private shown = '';
  private height = 0;

  constructor(private readonly output: Output) {}

  /** Lines are cut to the screen: one that wrapped or scrolled away could not be erased. */
  draw(lines: Line[]): void {
    const visible = lines.slice(0, (this.output.rows || FALLBACK_SIZE.rows) - 1);
    const text = render(visible, this.output, (this.output.columns || FALLBACK_SIZE.columns) - 1);
    if (text === this.shown) return;
    this.output.write((this.height > 0 ? `\x1b[${this.height}F\x1b[J` : '') + text);
    [this.shown, this.height] = [text, visible.length];
  }

  erase(): void {
    this.draw([]);
  }
}
