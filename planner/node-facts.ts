import * as z from 'zod';
import { KernelKind } from '../protocol/kernel-kind.js';
import { Labels } from '../protocol/text.js';
import { ReportSummary } from './report-summary.js';

/** What the planner knows of a node, whatever the rollout. Times are milliseconds on the database's clock. */
export const NodeFacts = z.object({
  id: z.string(),
  name: z.string(),
  labels: Labels,
  kernel: KernelKind,
  deleted: z.boolean(),
  conflict: z.boolean(),
  needsReboot: z.boolean(),
  lastSeenAt: z.number(),
  onlineUntil: z.number(),
  /** The newest order that it acknowledged, and the boot in which it first did. */
  acceptedOrder: z.number(),
  acceptedBoot: z.string().nullable(),
  /** Our patches that its report shows wholly in force. */
  inForce: z.array(z.string()),
  report: ReportSummary,
});
export type NodeFacts = z.infer<typeof NodeFacts>;
