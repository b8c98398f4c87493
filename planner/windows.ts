import { DateTime } from 'luxon';
import { DAYS, type Window } from '../protocol/policy.js';

/** Two weeks, in case a clock change swallows the next opening. */
const DAYS_AHEAD = 15;

function minuteOf(time: string): number {
  return Number(time.slice(0, 2)) * 60 + Number(time.slice(3));
}

function opensOn({ days }: Window, day: DateTime): boolean {
  return days.includes(DAYS[day.weekday - 1] ?? '');
}

/** Judged by the wall clock, so an hour that a clock change repeats counts twice, and one that it skips never. */
function contains(window: Window, now: number): boolean {
  const local = DateTime.fromMillis(now, { zone: window.zone });
  const minute = local.hour * 60 + local.minute;
  const [from, to] = [minuteOf(window.from), minuteOf(window.to)];
  if (from < to) return opensOn(window, local) && minute >= from && minute < to;
  return minute >= from ? opensOn(window, local) : minute < to && opensOn(window, local.minus({ days: 1 }));
}

export function isOpen(windows: readonly Window[] | undefined, now: number): boolean {
  return !windows?.length || windows.some((window) => contains(window, now));
}

export function nextOpening(windows: readonly Window[], now: number): number | null {
  const openings = windows.flatMap((window) => {
    const today = DateTime.fromMillis(now, { zone: window.zone }).startOf('day');
    const from = minuteOf(window.from);
    return Array.from({ length: DAYS_AHEAD }, (_, days) => today.plus({ days }))
      .filter((day) => opensOn(window, day))
      .map((day) => day.set({ hour: Math.floor(from / 60), minute: from % 60 }))
      .flatMap((start) => [...start.getPossibleOffsets(), start.startOf('hour')])
      .map((start) => start.toMillis())
      .filter((start) => start > now && contains(window, start));
  });
  return openings.length > 0 ? Math.min(...openings) : null;
}
