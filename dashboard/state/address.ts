import { Observable, useObservable } from './observable.js';
import { PREFIX } from './prefix.js';

type Parameters = Record<string, string | undefined>;

function currentAddress(): URL {
  return new URL(location.origin + location.pathname.slice(PREFIX.length) + location.search);
}

/** Without the prefix, as are the paths that the functions here take. */
export const address = new Observable(currentAddress());

function readAddress(): void {
  address.set(currentAddress());
}

function open(url: string): void {
  history.pushState(null, '', url);
  readAddress();
  scrollTo(0, 0);
}

export function navigate(href: string): void {
  open(PREFIX + href);
}

export function hrefWith(path: string, parameters: Parameters): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value) query.set(name, value);
  return query.size > 0 ? `${path}?${query}` : path;
}

/** Filters live in the address, so that a filtered view can be shared. */
export function setParameters(changes: Parameters): void {
  const { pathname, searchParams } = address.value;
  history.replaceState(
    null,
    '',
    PREFIX + hrefWith(pathname, { ...Object.fromEntries(searchParams), ...changes }),
  );
  readAddress();
}

export function useParameter(name: string): string | undefined {
  return useObservable(address).searchParams.get(name) || undefined;
}

/** A parameter that is one of `choices`. Any other value counts as none. */
export function useChoice<Choice extends string>(
  name: string,
  choices: readonly Choice[],
): Choice | undefined {
  const value = useParameter(name);
  return choices.find((choice) => choice === value);
}

/** Makes plain clicks on the page's own links change the view without a reload. */
export function followLinks(): void {
  addEventListener('popstate', readAddress);
  addEventListener('click', (event) => {
    const link = event.target instanceof Element ? event.target.closest('a') : null;
    const modified = event.metaKey || event.ctrlKey || event.shiftKey || event.altKey;
    if (!link || modified || link.target || !link.getAttribute('href')?.startsWith('/')) return;
    event.preventDefault();
    open(link.href);
  });
}
