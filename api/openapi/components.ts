// The schemas that have a name in the OpenAPI document. Generated clients use these names for their types, so a
// released name stays. A schema that is not listed here is written out wherever it is used.

import type * as z from 'zod';
import { Blockers } from '../../protocol/blocker.js';
import { Cve, CveCoverage, CveNode, FleetMap, FleetSummary } from '../../protocol/coverage.js';
import { Desired } from '../../protocol/desired.js';
import { AuditEvent } from '../../protocol/event.js';
import { Tally } from '../../protocol/kernel-kind.js';
import { PatchObject } from '../../protocol/livepatch.js';
import { ForceInput, Node, NodeDetail } from '../../protocol/node.js';
import { Build, BuildSignature, Patch, PatchInput } from '../../protocol/patch.js';
import { NamedPolicy, Policy } from '../../protocol/policy.js';
import { Preflight, PreflightInput, PreflightNode } from '../../protocol/preflight.js';
import { Problem } from '../../protocol/problem.js';
import { LoadedPatch, Report } from '../../protocol/report.js';
import {
  Counts,
  CveChange,
  DryRun,
  Member,
  NodeRef,
  RollbackDryRun,
  Rollout,
  RolloutInput,
  StillRunning,
} from '../../protocol/rollout.js';
import { EnrolAnswer, EnrolRequest, SyncAnswer, SyncRequest } from '../../protocol/sync.js';
import { JoinToken, JoinTokenInput, Token, TokenInput } from '../../protocol/token.js';
import { Delivery, Webhook, WebhookInput } from '../../protocol/webhook.js';

/** As a client sends them: a field with a default may be left out. */
// prettier-ignore
export const REQUEST_COMPONENTS: Record<string, z.ZodType> = {
  BuildSignature, EnrolRequest, ForceInput, JoinTokenInput, PatchInput, PolicyInput: Policy, PreflightInput,
  Report, RolloutInput, SyncRequest, TokenInput, WebhookInput,
};

/** As the server sends them: every default has been filled in. */
// prettier-ignore
export const ANSWER_COMPONENTS: Record<string, z.ZodType> = {
  AuditEvent, Blockers, Build, Counts, Cve, CveCoverage, CveNode, Delivery, Desired, DryRun, EnrolAnswer,
  FleetMap, FleetSummary, JoinToken, LoadedPatch, Member, NamedPolicy, Node, NodeRef, Patch, PatchObject,
  Policy, Preflight, PreflightNode, Problem, Rollout, SyncAnswer, Tally, Token, Webhook,
  CveChange, NodeDetail, RollbackDryRun, StillRunning,
};
