import * as z from 'zod';
import { Blockers } from './blocker.js';
import { LIMITS } from './limits.js';
import { Count, kernelText } from './text.js';

export const Verdict = z.enum(['ready', 'stall', 'reject', 'unknown']);
export type Verdict = z.infer<typeof Verdict>;

/** What a node expects to happen if it loaded a patch now. */
export const Forecast = z.object({
  verdict: Verdict,
  /** The same on every node with the same trouble, so that results group: `jbd2 in vfs_write`. */
  cause: kernelText(200),
  reason: kernelText(LIMITS.reasonLength),
  blockers: Blockers,
  blockerCount: Count,
  needsSignal: z.boolean(),
  dormant: z.array(kernelText(64)).max(LIMITS.objects),
  warnings: z.array(kernelText(LIMITS.reasonLength)).max(LIMITS.logLines),
});
export type Forecast = z.infer<typeof Forecast>;

/** A forecast that has nothing to add to its reason. */
export function plainForecast(verdict: Verdict, cause: string, reason: string): Forecast {
  return {
    verdict,
    cause,
    reason,
    blockers: [],
    blockerCount: 0,
    needsSignal: false,
    dormant: [],
    warnings: [],
  };
}
