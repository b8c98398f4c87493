import { randomBytes } from 'node:crypto';

export interface Randomness {
  /** From 0 up to, but not including, 1. */
  fraction(): number;
  /** 43 characters of base64url. */
  secret(): string;
}

export const systemRandomness: Randomness = {
  fraction: Math.random,
  secret: () => randomBytes(32).toString('base64url'),
};

/** Doubles with each of `failures` up to `capMs`, then takes between half and all of that. */
export function backoffMs(random: Randomness, failures: number, firstMs: number, capMs: number): number {
  const fullMs = Math.min(capMs, firstMs * 2 ** Math.max(0, failures - 1));
  return Math.ceil((fullMs * (1 + random.fraction())) / 2);
}
