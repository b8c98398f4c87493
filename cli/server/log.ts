import pino, { type DestinationStream, type Logger } from 'pino';

export const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'] as const;
const SECRET_KEYS = ['authorization', 'token', 'secret', 'credential', 'password'];

/** Drivers hang their connection or their last command on an error, password and all. */
function plainError(error: unknown): object {
  if (!(error instanceof Error)) return { message: String(error) };
  const { name, message, code, stack } = error as NodeJS.ErrnoException;
  return { type: name, message, code, stack };
}

/** One JSON object a line, on stderr, so that stdout holds only what a person should read. */
export function createLog(level: string, destination: DestinationStream = process.stderr): Logger {
  return pino(
    {
      level,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      serializers: { err: plainError },
      redact: SECRET_KEYS.flatMap((key) => [key, `*.${key}`, `*.headers.${key}`]),
    },
    destination,
  );
}
