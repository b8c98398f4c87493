import { Observable } from './observable.js';
import { readPreference, writePreference } from './preference.js';

export type Theme = 'light' | 'dark';

const systemIsDark = matchMedia('(prefers-color-scheme: dark)');
export const theme = new Observable<Theme>('light');

function systemTheme(): Theme {
  return systemIsDark.matches ? 'dark' : 'light';
}

function show(next: Theme): void {
  document.documentElement.dataset.theme = next;
  theme.set(next);
}

export function applyTheme(): void {
  const chosen = readPreference('theme');
  show(chosen === 'light' || chosen === 'dark' ? chosen : systemTheme());
  systemIsDark.onchange = applyTheme;
}

/** Switching back to the system's theme follows the system again. */
export function switchTheme(): void {
  const next = theme.value === 'dark' ? 'light' : 'dark';
  writePreference('theme', next === systemTheme() ? null : next);
  show(next);
}

/** A colour of the style sheet, resolved for a canvas, which cannot read light-dark(). */
export function themeColour(name: string): string {
  const probe = document.body.appendChild(document.createElement('span'));
  probe.style.color = `var(--${name})`;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}
