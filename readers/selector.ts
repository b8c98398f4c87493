// Labels are written in two ways, which differ only in where one label ends. In a text field, a space or
// a comma ends it, and double quotes keep either in a value. In a flag, the shell has done the quoting, so a
// space or a quote is part of the value. A term that cannot be used is refused: dropping it would select
// more nodes than were meant.
import { fieldErrors } from '../protocol/problem.js';
import { Labels } from '../protocol/text.js';
import { TextError } from './text-error.js';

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

function pairOf(term: string): [key: string, value: string] {
  const equals = term.indexOf('=');
  if (equals < 1) throw new TextError(`"${term}" is not a label: it must be KEY=VALUE, such as role=web`);
  return [term.slice(0, equals), term.slice(equals + 1)];
}

function labelsOf(pairs: [key: string, value: string][]): Labels {
  const labels = new Map<string, string>();
  for (const [key, value] of pairs) {
    if ((labels.get(key) ?? value) !== value) throw new TextError(`"${key}" has two values`);
    // The schema would drop this key in silence, and an emptied selector matches every node.
    if (key === '__proto__') throw new TextError('"__proto__" is not a label name');
    labels.set(key, value);
  }
  const result = Labels.safeParse(Object.fromEntries(labels));
  if (result.success) return result.data;
  throw new TextError(fieldErrors(result.error.issues)[0]?.message);
}

/** Reads a text field, such as `role=web city="Paris, TX"`. */
export function parseSelector(text: string): Labels {
  return labelsOf(splitTerms(text).map(pairOf));
}

/** Reads a flag's value, such as `role=web,zone=a`, and adds it to those of the flag's earlier uses. */
export function parseLabelFlag(text: string, earlier: Labels): Labels {
  // A comma starts another label only where a KEY= follows, so a value may hold one.
  const pairs = text.split(/,(?=\s*[\w./-]+\s*=)/).map(pairOf);
  return labelsOf([
    ...Object.entries(earlier),
    ...pairs.map(([key, value]): [string, string] => [key.trim(), value.trim()]),
  ]);
}

/** A warning for each label of a flag that a text field would have read as several. */
export function labelFlagWarnings(labels: Labels): string[] {
  return Object.entries(labels)
    .filter(([, value]) => /\s[\w./-]+=/.test(value))
    .map(
      ([key, value]) =>
        `this is one label, "${key}", with the value "${value}". Put a comma between labels to give several.`,
    );
}

/** In a search, `KEY=VALUE` is a label, and the rest is part of a name. */
export function parseSearch(text = ''): { search: string | undefined; label: string[] } {
  const terms = splitTerms(text);
  const label = terms.filter((term) => term.indexOf('=') > 0);
  return { search: terms.filter((term) => !label.includes(term)).join(' ') || undefined, label };
}
