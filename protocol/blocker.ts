import * as z from 'zod';
import { LIMITS } from './limits.js';
import { kernelText } from './text.js';

/** A thread whose `patch_state` has not reached the transition's target. */
export const Blocker = z.object({
  /** The thread's own id. `tgid` is its process. */
  pid: z.int().min(0),
  tgid: z.int().min(0),
  comm: kernelText(64),
  kthread: z.boolean(),
  /** The scheduler's letter: R, S, D, I and so on. */
  state: kernelText(1),
  patchState: z.int().min(-1).max(1),
  /** The patched function that it is in, by its original name, or null if its stack shows none. */
  function: kernelText(LIMITS.symbolLength).nullable(),
  /** The index in `stack` of that function's frame, which may bear the name of a patch's code. */
  frame: z.int().min(0).nullable(),
  /** Innermost first, as in /proc/PID/stack without the address: `vfs_write+0x15/0x20 [module]`. */
  stack: z.array(kernelText(200)).max(LIMITS.stackFrames),
});
export type Blocker = z.infer<typeof Blocker>;
export const Blockers = z.array(Blocker).max(LIMITS.blockers);
