import { Refusal } from '../protocol/problem.js';

/** Scripts depend on these numbers. docs/reference/cli.md lists them. */
export const EXIT = {
  ok: 0,
  failed: 1,
  /** A wrong flag, argument or file. */
  invalid: 2,
  /** The command worked, and its answer is bad news: a halted rollout, an exposed node. */
  trouble: 3,
  notFound: 4,
  denied: 5,
  conflict: 6,
  unreachable: 7,
  timedOut: 8,
  interrupted: 130,
} as const;
export type ExitStatus = (typeof EXIT)[keyof typeof EXIT];

/** Ends a command with a message for its user and an exit status. An empty message prints nothing. */
export class CommandFailure extends Error {
  constructor(
    message: string,
    readonly status: ExitStatus = EXIT.failed,
  ) {
    super(message);
    this.name = 'CommandFailure';
  }
}

function statusOfRefusal({ status }: Refusal): ExitStatus {
  if (status === 401 || status === 403) return EXIT.denied;
  if (status === 404) return EXIT.notFound;
  if (status === 409) return EXIT.conflict;
  if (status === 429 || (status >= 502 && status <= 504)) return EXIT.unreachable;
  return status >= 400 && status < 500 ? EXIT.invalid : EXIT.failed;
}

/** What to tell the user about anything that a command threw. */
export function failureOf(error: unknown): CommandFailure {
  if (error instanceof CommandFailure) return error;
  if (error instanceof Refusal) {
    const fields = (error.errors ?? [])
      .filter(({ message }) => !error.message.includes(message))
      .map(({ field, message }) => `  ${field}: ${message}`);
    return new CommandFailure([error.message, ...fields].join('\n'), statusOfRefusal(error));
  }
  if (!(error instanceof Error)) return new CommandFailure(String(error));
  if (error.name === 'AbortError') return new CommandFailure('', EXIT.interrupted);
  // A failed connection to a name with several addresses is an AggregateError with no message of its own.
  if (error instanceof AggregateError && error.message === '') return failureOf(error.errors[0]);
  const cause = error.cause instanceof Error ? error.cause.message : '';
  return new CommandFailure(error.message.includes(cause) ? error.message : `${error.message}: ${cause}`);
}
