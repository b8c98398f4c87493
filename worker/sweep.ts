import { setTimeout as sleep } from 'node:timers/promises';

/** A storm of hints must not become a storm of sweeps. */
const LEAST_GAP_MS = 30;

export interface Sweep {
  /** Runs it now, or once more after the run that is under way. */
  wake(): void;
  stop(): void;
}

/** Runs `work` now and then every `intervalMs`, never twice at once. */
export function startSweep(
  intervalMs: number,
  work: () => Promise<void>,
  onError: (error: Error) => void,
): Sweep {
  let running = false;
  let wanted = false;
  let stopped = false;

  function wake(): void {
    wanted = true;
    if (running || stopped) return;
    [running, wanted] = [true, false];
    void work()
      .catch((error: Error) => stopped || onError(error))
      .then(() => sleep(LEAST_GAP_MS, undefined, { ref: false }))
      .finally(() => {
        running = false;
        if (wanted) wake();
      });
  }

  const timer = setInterval(wake, intervalMs);
  wake();
  return {
    wake,
    stop() {
      stopped = true;
      clearInterval(timer);
    },
  };
}
