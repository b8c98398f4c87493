type Preference = 'token' | 'theme';

// A browser may forbid storage. The page then works until it is reloaded.
export function readPreference(name: Preference): string | null {
  try {
    return localStorage.getItem(`klpfleet.${name}`);
  } catch {
    return null;
  }
}

export function writePreference(name: Preference, value: string | null): void {
  try {
    if (value === null) localStorage.removeItem(`klpfleet.${name}`);
    else localStorage.setItem(`klpfleet.${name}`, value);
  } catch {
    return;
  }
}
