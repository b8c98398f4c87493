import * as z from 'zod';
import { KernelKind } from './kernel-kind.js';
import { PageQuery } from './page.js';
import { Id, line, Name, Timestamp } from './text.js';

/** The audit log: who did what, when and why. */
export const AuditEvent = z.object({
  id: z.string(),
  at: Timestamp,
  /** Such as `rollout.halted` or `node.forced`. docs/api.md lists them. */
  type: z.string(),
  /** `token:NAME`, `node:NAME`, `planner` or `system`. */
  actor: z.string(),
  message: z.string(),
  reason: z.string().nullable(),
  rollout: Id.nullable(),
  node: Id.nullable(),
  /** The kind of that node's kernel. */
  kernel: KernelKind.nullable(),
  patch: Name.nullable(),
  data: z.record(z.string(), z.unknown()),
});
export type AuditEvent = z.infer<typeof AuditEvent>;

export const EventQuery = PageQuery.extend({
  rollout: Id.optional(),
  node: Id.optional(),
  patch: Name.optional(),
  /** A whole type, or its start up to the dot: `rollout.`. */
  type: line(64).optional(),
});
export type EventQuery = z.infer<typeof EventQuery>;

/** The data of a server-sent `change` event: what is worth fetching again. */
export const Change = z.object({ topics: z.array(z.enum(['nodes', 'rollouts', 'events'])) });
export type Change = z.infer<typeof Change>;
