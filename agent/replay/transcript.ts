import * as z from 'zod';
import { ProbeKind } from '../../protocol/fleet-file.js';

export const MAX_STEPS = 100_000;

const Word = z.string();
const FunctionWord = z.string().regex(/^[^:]+:[^:]+$/);
const Seconds = z
  .string()
  .regex(/^\d{1,9}(\.\d+)?$/)
  .transform(Number);

function verb<Name extends string, Args extends z.ZodType>(
  name: Name,
  usage: string,
  args: Args,
): { name: Name; usage: string; args: Args } {
  return { name, usage: `${name} ${usage}`.trim(), args };
}

const VERBS = [
  verb('insmod', 'MODULE', z.tuple([Word])),
  verb('rmmod', 'MODULE', z.tuple([Word])),
  verb('write', 'PATCH/FILE VALUE', z.tuple([Word, Word])),
  verb('sysfs', '', z.tuple([])),
  verb('lsmod', '', z.tuple([])),
  verb('call', 'OBJECT:NAME [TASK]', z.tuple([FunctionWord, Word.optional()])),
  verb(
    'spawn',
    'TASK user|kthread interruptible|uninterruptible OBJECT:NAME',
    z.tuple([Word, z.enum(['user', 'kthread']), z.enum(['interruptible', 'uninterruptible']), FunctionWord]),
  ),
  verb('where', 'TASK', z.tuple([Word])),
  verb('release', 'TASK', z.tuple([Word])),
  verb('patch_state', 'TASK', z.tuple([Word])),
  verb('stopcont', 'TASK', z.tuple([Word])),
  verb('probe', 'NAME entry|body|return|ipmodify OBJECT:NAME', z.tuple([Word, ProbeKind, FunctionWord])),
  verb('hits', 'NAME', z.tuple([Word])),
  verb('unprobe', 'NAME', z.tuple([Word])),
  verb('ftrace_enabled', 'VALUE', z.tuple([Word])),
  verb('wait', 'SECONDS', z.tuple([Seconds])),
];

type StepOf<Verb> = Verb extends { name: infer Name; args: infer Args }
  ? { verb: Name; args: z.infer<Args> }
  : never;
export type TranscriptStep = StepOf<(typeof VERBS)[number]>;

/** A line as it was written. `step` is null in a comment. */
export interface TranscriptLine {
  text: string;
  step: TranscriptStep | null;
}

export class TranscriptError extends Error {
  constructor(
    readonly line: number,
    cause: string,
  ) {
    super(cause);
    this.name = 'TranscriptError';
  }
}

/** Gives the step, or what is wrong with it. */
function parseStep(text: string): TranscriptStep | string {
  const [name = '', ...words] = text.trim().split(/\s+/);
  const known = VERBS.find((candidate) => candidate.name === name);
  if (!known) return `unknown step "${name}"; the steps are ${VERBS.map((other) => other.name).join(', ')}`;
  const args = known.args.safeParse(words);
  return args.success
    ? ({ verb: known.name, args: args.data } as TranscriptStep)
    : `expected "${known.usage}"`;
}

/** Keeps the comments and the steps. Results and log lines are dropped: they are what a replay makes anew. */
export function parseTranscript(transcript: string): TranscriptLine[] {
  const lines: TranscriptLine[] = [];
  let steps = 0;
  for (const [index, text] of transcript.split(/\r?\n/).entries()) {
    if (text.startsWith('#')) {
      lines.push({ text, step: null });
    } else if (text.startsWith('$ ')) {
      const step = parseStep(text.slice(2));
      if (typeof step === 'string') throw new TranscriptError(index + 1, step);
      if (++steps > MAX_STEPS) throw new TranscriptError(index + 1, `more than ${MAX_STEPS} steps`);
      lines.push({ text, step });
    } else if (
      /^\s*\$/.test(text) ||
      (steps === 0 && text.trim() !== '') ||
      typeof parseStep(text) !== 'string'
    ) {
      // It cannot be a result, and dropping it would lose a step in silence.
      throw new TranscriptError(index + 1, 'a step starts with "$ " and a comment with "#"');
    }
  }
  return lines;
}

// The recorder and the replay must agree on what follows, or their transcripts could not be compared.

/** Steps after which the kernel gets time to retry an open transition. */
export const SETTLING_VERBS: ReadonlySet<TranscriptStep['verb']> = new Set([
  'insmod',
  'rmmod',
  'write',
  'release',
  'stopcont',
]);
/** The lines of the kernel log that a transcript keeps. */
export const RECORDED_LOG = /^(livepatch: |callback: |WARNING:|BUG:)/;
/** Errors with two names, and the one that recordings use. */
const ERRNO_NAMES: Readonly<Record<string, string>> = {
  EWOULDBLOCK: 'EAGAIN',
  EOPNOTSUPP: 'ENOTSUP',
  EDEADLK: 'EDEADLOCK',
};

export function recordedErrno(name: string): string {
  return ERRNO_NAMES[name] ?? name;
}
