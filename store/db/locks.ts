import type { Queryable } from './database.js';

const DISPATCH_LOCK = 0x6b6c7066;

/**
 * The dispatch lock, taken before any row. Planner steps and enrolments share it. It is taken alone to
 * store a report of trouble or an operator's action, so that a step either sees it or has already committed;
 * and to change many nodes' orders, which would otherwise deadlock with a step.
 */
export async function takeDispatchLock(tx: Queryable, mode: 'shared' | 'alone'): Promise<void> {
  if (mode === 'shared') await tx.$executeRaw`SELECT pg_advisory_xact_lock_shared(${DISPATCH_LOCK}::bigint)`;
  else await tx.$executeRaw`SELECT pg_advisory_xact_lock(${DISPATCH_LOCK}::bigint)`;
}
