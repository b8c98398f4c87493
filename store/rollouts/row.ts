import * as z from 'zod';
import { availableActions } from '../../planner/actions.js';
import { countsOf, MemberCounts } from '../../planner/member-counts.js';
import type { RolloutRecord } from '../../planner/snapshot.js';
import { Policy } from '../../protocol/policy.js';
import { notFound } from '../../protocol/problem.js';
import { PauseCause, type Rollout, RolloutState, Waiting } from '../../protocol/rollout.js';
import { Labels } from '../../protocol/text.js';
import type { Queryable } from '../db/database.js';
import { jsonOrNull } from '../db/sql.js';
import { parseStored } from '../db/stored-json.js';
import type { Prisma, Rollout as RolloutRow } from '../generated/client.js';

const TIMES = [
  'pausedAt',
  'graceFrom',
  'excusedAt',
  'retriedAt',
  'finishedAt',
  'soakEndsAt',
  'dueAt',
] as const;
type Times<Value> = Record<(typeof TIMES)[number], Value | null>;

/** The columns that hold JSON, or one of a set of words. */
const Parsed = z.object({
  selector: Labels,
  policy: Policy,
  state: RolloutState,
  waiting: Waiting.nullable(),
  pausedBy: PauseCause.nullable(),
  memberCounts: MemberCounts,
  spreadSizes: z.array(z.tuple([z.string(), z.number()])),
  kernels: z.array(z.tuple([z.string(), z.string().nullable()])),
});

type PlannerColumns = Omit<
  Prisma.RolloutUncheckedCreateInput,
  'id' | 'patchName' | 'policy' | 'selector' | 'requestHash' | 'createdBy' | 'createdAt'
>;

function convertTimes<From, To>(source: Times<From>, convert: (time: From) => To): Times<To> {
  return Object.fromEntries(
    TIMES.map((key) => [key, source[key] === null ? null : convert(source[key])]),
  ) as Times<To>;
}

export function toRecord(row: RolloutRow): RolloutRecord {
  const { patchName, selector, policyName, idempotencyKey, requestHash, createdBy, createdAt, ...planned } = {
    ...row,
    ...parseStored(Parsed, row, `rollout ${row.id}`),
  };
  return {
    ...planned,
    ...convertTimes<Date, number>(row, (time) => time.getTime()),
    patch: patchName,
    startedAt: createdAt.getTime(),
    pausedMs: Number(row.pausedMs),
    checkAt: row.checkAt.getTime(),
  };
}

export function toColumns(record: RolloutRecord): PlannerColumns {
  const { id, patch, policy, startedAt, ...planned } = record;
  return {
    ...planned,
    ...convertTimes<number, Date>(record, (time) => new Date(time)),
    waiting: jsonOrNull(record.waiting),
    checkAt: new Date(record.checkAt),
  };
}

function countsWithKernels(waves: MemberCounts): Pick<Rollout, 'counts' | 'countsByKernel'> {
  return {
    counts: countsOf(waves),
    countsByKernel: { linux: countsOf(waves, ['linux']), 'in-process': countsOf(waves, ['in-process']) },
  };
}

export function toRollout(row: RolloutRow): Rollout {
  const record = toRecord(row);
  const { id, patch, policy, state, reason, pausedBy, waiting, wave, memberCounts, approvalWaves, approved } =
    record;
  const approval = (number: number): 'none' | 'needed' | 'given' =>
    approved.includes(number) ? 'given' : approvalWaves.includes(number) ? 'needed' : 'none';
  return {
    id,
    patch,
    selector: parseStored(Labels, row.selector, `the selector of rollout ${id}`),
    policy,
    policyName: row.policyName,
    state,
    reason: reason ?? waiting?.message ?? null,
    pausedBy,
    waiting,
    actions: availableActions(record),
    wave,
    waves: memberCounts
      .map((entry, index) => ({
        wave: index + 1,
        approval: approval(index + 1),
        ...countsWithKernels([entry]),
      }))
      .filter(({ counts }) => counts.total > 0),
    ...countsWithKernels(memberCounts),
    createdBy: row.createdBy,
    createdAt: row.createdAt.toISOString(),
    finishedAt: row.finishedAt?.toISOString() ?? null,
  };
}

export async function findRollout(db: Queryable, id: string): Promise<RolloutRow> {
  const row = await db.rollout.findUnique({ where: { id } });
  if (!row) throw notFound('rollout', id);
  return row;
}

/** Holds the rollout until the transaction ends. Take the dispatch lock first. */
export async function lockRollout(tx: Queryable, id: string): Promise<RolloutRow | null> {
  await tx.$executeRaw`SELECT FROM rollouts WHERE id = ${id}::uuid FOR NO KEY UPDATE`;
  return tx.rollout.findUnique({ where: { id } });
}
