import type { VNode } from 'preact';
import { Cell, useCell } from '../state/cell.js';
import { spanText } from '../wording.js';

const STAMP = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium', timeStyle: 'long' });

const second = new Cell(0);
setInterval(() => second.set(second.value + 1), 1000);

/** How long ago, or with `ahead` how long to go. */
export function Time({ at, ahead = false }: { at: string | number; ahead?: boolean }): VNode {
  useCell(second);
  const date = new Date(at);
  const agoMs = Date.now() - date.getTime();
  return (
    <time dateTime={date.toISOString()} title={STAMP.format(date)}>
      {ahead ? `${spanText(-agoMs)} left` : `${spanText(agoMs)} ago`}
    </time>
  );
}

export function Stamp({ at }: { at: string }): VNode {
  return <time dateTime={at}>{STAMP.format(new Date(at))}</time>;
}
