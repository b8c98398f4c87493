import * as z from 'zod';
import { KernelKind, Tally } from './kernel-kind.js';
import { NodeStatus } from './node.js';
import { PageQuery } from './page.js';
import { Count, Id, Name, Timestamp } from './text.js';

/** `unknown`: the node is offline or in conflict, so its last report proves nothing. */
export const Exposure = z.enum(['protected', 'exposed', 'unknown']);
export type Exposure = z.infer<typeof Exposure>;

export const CveCoverage = z.object({
  id: z.string(),
  patches: z.array(Name),
  counts: z.record(Exposure, Tally),
});
export type CveCoverage = z.infer<typeof CveCoverage>;

export const CveNode = z.object({
  node: Id,
  name: z.string(),
  kernel: KernelKind,
  release: z.string(),
  exposure: Exposure,
  /** The patch in its last report that closes the CVE. */
  patch: Name.nullable(),
  lastSeenAt: Timestamp,
});
export type CveNode = z.infer<typeof CveNode>;

export const CveQuery = PageQuery.extend({ exposure: Exposure.optional() });
export type CveQuery = z.infer<typeof CveQuery>;

export const Cve = CveCoverage.extend({ items: z.array(CveNode), next: z.string().nullable() });
export type Cve = z.infer<typeof Cve>;

/** The tallies under `patches`, and `patched` under `releases`, leave out nodes whose exposure is unknown. */
export const FleetSummary = z.object({
  nodes: Tally,
  statuses: z.record(NodeStatus, Tally),
  /** Whatever their status. */
  needsReboot: Tally,
  patches: z.array(z.object({ name: Name, nodes: Tally })),
  cves: z.array(CveCoverage),
  releases: z.array(z.object({ release: z.string(), nodes: Tally, patched: Tally })),
});
export type FleetSummary = z.infer<typeof FleetSummary>;

/** By name, and bounded; `total` is the true number. */
export const FleetMap = z.object({
  total: Count,
  nodes: z.array(z.object({ id: Id, name: z.string(), kernel: KernelKind, status: NodeStatus })),
});
export type FleetMap = z.infer<typeof FleetMap>;
