import * as z from 'zod';

const UNIT_MS: Readonly<Record<string, number>> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const LONGEST_MS = 3650 * 86_400_000;
const DURATION_HINT = 'must be a duration with a unit, such as 30s, 10m or 1h30m';
const AMOUNT_HINT = 'must be a whole number of nodes or a share such as 10%';

/** A space between two digits stays, and is refused: "1 30m" is not 130 minutes. */
function squeeze(text: string): string {
  return text
    .replace(/\s+/g, ' ')
    .replace(/(?<![\d.]) | (?![\d.])/g, '')
    .toLowerCase();
}

function shortenUnits(duration: string): string {
  if (duration === '0') return '0s';
  return duration.replace(/(?<=\d)(sec(ond)?|min(ute)?|hr|hour|day)s?(?![a-z])/g, (unit) => unit.charAt(0));
}

export function durationMs(duration: string): number {
  let total = 0;
  for (const [, amount, unit = ''] of duration.matchAll(/([\d.]+)(ms|s|m|h|d)/g)) {
    total += Number(amount) * (UNIT_MS[unit] ?? NaN);
  }
  return Math.round(total);
}

export const Duration = z
  .string(DURATION_HINT)
  .max(40, { error: DURATION_HINT, abort: true })
  .overwrite((text) => shortenUnits(squeeze(text)))
  .regex(/^(\d+(\.\d+)?(ms|s|m|h|d))+$/, { error: DURATION_HINT, abort: true })
  .refine((text) => durationMs(text) <= LONGEST_MS, 'must be at most 3650d');

const Share = z
  .string()
  .max(20, { error: AMOUNT_HINT, abort: true })
  .overwrite((text) => squeeze(text).replace(/\.0+%$/, '%'))
  .regex(/^\d+(\.\d+)?%$/, { error: AMOUNT_HINT, abort: true })
  .refine((text) => parseFloat(text) <= 100, 'a share cannot be more than 100%');

/** A count of nodes, or a share of them. */
export const Amount = z.union(
  [z.int(AMOUNT_HINT).min(0, 'must not be negative').max(1e9), Share],
  AMOUNT_HINT,
);
export type Amount = z.infer<typeof Amount>;

export function amountValue(amount: Amount): number {
  return typeof amount === 'number' ? amount : parseFloat(amount);
}

export const PositiveAmount = Amount.refine((amount) => amountValue(amount) !== 0, 'must be more than 0');

/** How many nodes `amount` is out of `total`. The caller rounds, in its own cautious direction. */
export function amountOf(amount: Amount, total: number): number {
  // Rounded to millionths, or 7% of 100 would be 7.000000000000001 and round up to 8.
  return typeof amount === 'number' ? amount : Math.round(parseFloat(amount) * total * 1e4) / 1e6;
}
