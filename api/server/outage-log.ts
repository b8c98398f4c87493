import type { FastifyBaseLogger } from 'fastify';
import type { PollerOptions } from '../../store/db/poller.js';

/** A poller fails at every run while the database is away. Only the first failure of each outage is logged. */
export function warnOncePerOutage(log: FastifyBaseLogger, message: string): PollerOptions['onError'] {
  return (error, failuresInARow) => {
    if (failuresInARow === 1) log.warn({ err: error }, message);
  };
}
