import type { FailureCode } from '../../protocol/cause.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Failure } from '../../protocol/report.js';
import type { LogRecord } from '../host/host.js';

/** Thrown to end a convergence for good. Any other error means "look again later". */
export class ConvergenceFailure extends Error {
  constructor(
    readonly code: FailureCode,
    message: string,
    readonly log: readonly string[] = [],
  ) {
    super(message);
    this.name = 'ConvergenceFailure';
  }

  toFailure(): Failure {
    return { code: this.code, message: this.message, log: this.log.slice(0, LIMITS.logLines) };
  }
}

/** One errno has many causes, so the kernel's words decide. The first match wins. */
const REFUSALS: readonly { code: FailureCode; words: RegExp; cause: string }[] = [
  {
    code: 'wrong-vermagic',
    words:
      /version magic|disagrees about version of symbol|no symbol version for|this_module section size|Invalid architecture/,
    cause: 'it was built for another kernel',
  },
  {
    code: 'signature-rejected',
    words:
      /Loading of .*module.* is rejected|unsigned module loading is restricted|^E(KEYREJECTED|NOKEY|KEYEXPIRED|KEYREVOKED|BADMSG)$/,
    cause: 'the kernel does not accept its signature',
  },
  {
    code: 'unresolved-symbol',
    words: /Unknown symbol|not found in symbol table|unresolvable ambiguity|symbol position \d+ for symbol/,
    cause: 'a symbol cannot be resolved',
  },
  {
    code: 'incompatible-state',
    words: /not compatible with the already installed livepatches/,
    cause: 'it lacks a system state of a patch in force, or has an older version of one',
  },
  { code: 'callback-failed', words: /pre-patch callback failed/, cause: 'its pre-patch callback failed' },
  {
    code: 'untraceable-function',
    words: /failed to find location for function/,
    cause: 'ftrace cannot reach one of its functions',
  },
  {
    code: 'tracing-conflict',
    words: /failed to (register ftrace handler|set ftrace filter) for function/,
    cause: 'another tracer holds one of its functions, or ftrace is off',
  },
];

/** Why the kernel refused a load, or null if it may accept the same load later. */
export function refusalOf(
  patch: string,
  errno: string,
  records: readonly LogRecord[],
): ConvergenceFailure | null {
  const lines = records.map(({ message }) => message);
  const log = lines.slice(-LIMITS.logLines);
  const known = REFUSALS.find(({ words }) => words.test(errno) || lines.some((line) => words.test(line)));
  if (known)
    return new ConvergenceFailure(known.code, `The kernel refused ${patch}: ${known.cause} (${errno}).`, log);
  if (errno === 'EBUSY' || errno === 'EEXIST') return null;
  return new ConvergenceFailure('load-refused', `The kernel refused ${patch} with ${errno}.`, log);
}
