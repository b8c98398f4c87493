import type { Labels } from '../protocol/text.js';

/** Splits at commas and spaces that are not inside double quotes. */
export function splitTerms(text: string): string[] {
  return (text.match(/(?:"[^"]*"?|[^\s,"])+/g) ?? []).map((term) => term.replaceAll('"', ''));
}

export function labelTerm(key: string, value: string): string {
  return /[\s,]/.test(value) ? `${key}="${value}"` : `${key}=${value}`;
}

export function selectorTerms(selector: Labels): string {
  return Object.entries(selector)
    .map(([key, value]) => labelTerm(key, value))
    .join(' ');
}

/** Throws on a term that it cannot use: dropping it would select more nodes than were meant. */
export function parseSelector(text: string): Labels {
  const labels = new Map<string, string>();
  for (const term of splitTerms(text)) {
    const equals = term.indexOf('=');
    if (equals < 1) throw new Error(`"${term}" is not a label. Write KEY=VALUE, such as role=web.`);
    const key = term.slice(0, equals);
    if (labels.has(key)) throw new Error(`The label "${key}" is given twice. A node has one value for it.`);
    labels.set(key, term.slice(equals + 1));
  }
  return Object.fromEntries(labels);
}

/** In a search, `KEY=VALUE` is a label, and the rest is part of a name. */
export function parseSearch(text = ''): { search: string | undefined; label: string[] } {
  const terms = splitTerms(text);
  const label = terms.filter((term) => term.indexOf('=') > 0);
  return { search: terms.filter((term) => !label.includes(term)).join(' ') || undefined, label };
}
