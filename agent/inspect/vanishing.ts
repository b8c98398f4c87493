import { HostError } from '../host/host.js';

/** What /proc and /sys answer when a task or a kobject goes away during the call. */
const GONE = new Set(['ENOENT', 'ESRCH', 'ENODEV']);

/** Null if the file is absent, or vanished while it was read. */
export function unlessGone<T>(reading: Promise<T>): Promise<T | null> {
  return reading.catch((error: unknown) => {
    if (error instanceof HostError && GONE.has(error.errno)) return null;
    throw error;
  });
}
