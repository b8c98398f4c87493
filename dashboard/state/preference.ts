import { PREFIX } from './prefix.js';

type Preference = 'token' | 'theme';

/** Two control planes under one host must not be sent each other's tokens. */
const KEY = `klpfleet${PREFIX}`;

// A browser may forbid storage. The page then works until it is reloaded.
export function readPreference(name: Preference): string | null {
  try {
    return localStorage.getItem(`${KEY}.${name}`);
  } catch {
    return null;
  }
}

export function writePreference(name: Preference, value: string | null): void {
  try {
    if (value === null) localStorage.removeItem(`${KEY}.${name}`);
    else localStorage.setItem(`${KEY}.${name}`, value);
  } catch {
    return;
  }
}
