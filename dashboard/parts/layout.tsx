import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useId, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { address } from '../state/address.js';
import { useObservable } from '../state/observable.js';
import { Glyph } from './badge.js';
import type { Look, Tone } from './look.js';

const TONE_SHAPES: Readonly<Record<Tone, Look['shape']>> = {
  good: 'tick',
  busy: 'half',
  warn: 'triangle',
  bad: 'cross',
  idle: 'dash',
};

interface Titled {
  title: string;
  tools?: ComponentChildren;
  children?: ComponentChildren;
}

export function useTitle(title: string): void {
  useEffect(() => void (document.title = `${title} · klpfleet`), [title]);
}

/** `children` make the line below the title. */
export function PageHead({ title, badges, tools, children }: Titled & { badges?: ComponentChildren }): VNode {
  useTitle(title);
  return (
    <header class="page-head">
      <div>
        <div class="row">
          <h1>{title}</h1>
          {badges}
        </div>
        {children && <p class="muted">{children}</p>}
      </div>
      <div class="row">{tools}</div>
    </header>
  );
}

export function Card({ title, tools, children }: Titled): VNode {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <header>
        <h2 id={id}>{title}</h2>
        {tools && <div class="row">{tools}</div>}
      </header>
      {children}
    </section>
  );
}

export function Callout({ tone, title, tools, children }: Titled & { tone: Tone }): VNode {
  return (
    <div class={`callout ${tone}`}>
      <Glyph look={{ tone, shape: TONE_SHAPES[tone] }} />
      <div>
        <strong>{title}</strong> {children}
      </div>
      {tools}
    </div>
  );
}

export function Empty({ title, children }: Titled): VNode {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children && <div>{children}</div>}
    </div>
  );
}

/** Terms and their values. A term without a value is left out. */
export function Facts({ facts }: { facts: Record<string, ComponentChildren> }): VNode {
  return (
    <dl class="facts">
      {Object.entries(facts).map(
        ([term, value]) =>
          value && (
            <div key={term}>
              <dt>{term}</dt>
              <dd>{value}</dd>
            </div>
          ),
      )}
    </dl>
  );
}

/** Gives a canvas the width that its container has, and keeps it in step. */
export function useWidth(): [{ current: HTMLDivElement | null }, number] {
  const container = useRef<HTMLDivElement>(null);
  const [width, setWidth] = useState(0);
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([entry]) => setWidth(Math.floor(entry?.contentRect.width ?? 0)));
    if (container.current) observer.observe(container.current);
    return () => observer.disconnect();
  }, []);
  return [container, width];
}

/** The target of a `#fragment`. The browser cannot scroll there itself: it appears only once data has loaded. */
export function Anchor({ id }: { id: string }): VNode {
  const anchor = useRef<HTMLSpanElement>(null);
  const current = useObservable(address);
  useEffect(() => {
    if (location.hash === `#${id}`) anchor.current?.scrollIntoView();
  }, [current]);
  return <span class="anchor" ref={anchor} />;
}
