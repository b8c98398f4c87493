/** Which rule refused, for callers that must tell apart refusals with one errno. */
export type RefusalCause =
  | 'missing-symbol'
  | 'ambiguous-symbol'
  | 'untraceable-function'
  | 'tracing-conflict'
  | 'ftrace-disabled'
  | 'incompatible-state'
  | 'callback-failed'
  | 'duplicate-entry'
  | 'unsigned-module'
  | 'no-livepatch'
  | 'already-loaded'
  | 'in-transition'
  | 'in-use'
  | 'not-found'
  | 'invalid';

/** The kernel said no. `subject` is the symbol, module or file that it is about. */
export class KernelError extends Error {
  constructor(
    readonly errno: string,
    readonly rule: RefusalCause,
    readonly subject: string,
  ) {
    super(`${subject}: ${errno} (${rule})`);
    this.name = 'KernelError';
  }

  /** As log lines print it. Only these two errors ever appear there as numbers. */
  get code(): number {
    return this.errno === 'EBUSY' ? -16 : -22;
  }
}

/** Runs `action`, and on a refusal runs `undo` before passing the refusal on. */
export function onRefusal(action: () => void, undo: (refusal: KernelError) => void): void {
  try {
    action();
  } catch (error) {
    if (error instanceof KernelError) undo(error);
    throw error;
  }
}
