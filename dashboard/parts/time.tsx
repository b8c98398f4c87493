import type { VNode } from 'preact';
import { agoText, timeLeftText } from '../../phrases/time.js';
import { Observable, useObservable } from '../state/observable.js';

const STAMP = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium', timeStyle: 'long' });

const second = new Observable(0);
setInterval(() => second.set(second.value + 1), 1000);

/** How long ago, or with `ahead` how long to go. */
export function Time({ at, ahead = false }: { at: string | number; ahead?: boolean }): VNode {
  useObservable(second);
  const date = new Date(at);
  return (
    <time dateTime={date.toISOString()} title={STAMP.format(date)}>
      {ahead ? timeLeftText(at) : agoText(at)}
    </time>
  );
}

export function Stamp({ at }: { at: string }): VNode {
  return <time dateTime={at}>{STAMP.format(new Date(at))}</time>;
}
