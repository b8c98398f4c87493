import { Observable, useObservable } from './observable.js';

type Parameters = Record<string, string | undefined>;

export const address = new Observable(new URL(location.pathname + location.search, location.origin));

function readAddress(): void {
  address.set(new URL(location.pathname + location.search, location.origin));
}

export function navigate(href: string): void {
  history.pushState(null, '', href);
  readAddress();
  scrollTo(0, 0);
}

export function hrefWith(path: string, parameters: Parameters): string {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) if (value) query.set(name, value);
  return query.size > 0 ? `${path}?${query}` : path;
}

/** Filters live in the address, so that a filtered view can be shared. */
export function setParameters(changes: Parameters): void {
  const { pathname, searchParams } = address.value;
  history.replaceState(null, '', hrefWith(pathname, { ...Object.fromEntries(searchParams), ...changes }));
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
    navigate(link.href);
  });
}
