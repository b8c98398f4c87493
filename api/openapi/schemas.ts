import * as z from 'zod';
import { Blockers } from '../../protocol/blocker.js';
import { Cve, CveCoverage, CveNode, FleetMap, FleetSummary } from '../../protocol/coverage.js';
import { Desired } from '../../protocol/desired.js';
import { AuditEvent } from '../../protocol/event.js';
import { Tally } from '../../protocol/kernel-kind.js';
import { PatchObject } from '../../protocol/livepatch.js';
import { ForceInput, Node } from '../../protocol/node.js';
import { Build, BuildSignature, Patch, PatchInput } from '../../protocol/patch.js';
import { NamedPolicy, Policy } from '../../protocol/policy.js';
import { Preflight, PreflightInput, PreflightNode } from '../../protocol/preflight.js';
import { Problem } from '../../protocol/problem.js';
import { LoadedPatch, Report } from '../../protocol/report.js';
import { Counts, DryRun, Member, NodeRef, Rollout, RolloutInput } from '../../protocol/rollout.js';
import { EnrolAnswer, EnrolRequest, SyncAnswer, SyncRequest } from '../../protocol/sync.js';
import { JoinToken, JoinTokenInput, Token, TokenInput } from '../../protocol/token.js';
import { Delivery, Webhook, WebhookInput } from '../../protocol/webhook.js';

export type JsonSchema = z.core.JSONSchema.JSONSchema;
type Direction = 'input' | 'output';

/** The schemas that get a name, which generated clients use for their types. A request has its defaults open. */
// prettier-ignore
const NAMED: Record<Direction, Record<string, z.ZodType>> = {
  input: {
    BuildSignature, EnrolRequest, ForceInput, JoinTokenInput, PatchInput, PolicyInput: Policy, PreflightInput,
    Report, RolloutInput, SyncRequest, TokenInput, WebhookInput,
  },
  output: {
    AuditEvent, Blockers, Build, Counts, Cve, CveCoverage, CveNode, Delivery, Desired, DryRun, EnrolAnswer,
    FleetMap, FleetSummary, JoinToken, LoadedPatch, Member, NamedPolicy, Node, NodeRef, Patch, PatchObject,
    Policy, Preflight, PreflightNode, Problem, Rollout, SyncAnswer, Tally, Token, Webhook,
  },
};

function tidy(schema: JsonSchema, io: Direction): void {
  delete schema.id;
  // A later release may add fields to any answer.
  if (io === 'output' && schema.additionalProperties === false) delete schema.additionalProperties;
  if (schema.format) delete schema.pattern;
  if (schema.maximum === Number.MAX_SAFE_INTEGER) delete schema.maximum;
  if (schema.minimum === Number.MIN_SAFE_INTEGER) delete schema.minimum;
}

/** Turns zod schemas into JSON Schema, and collects the named ones that they refer to. */
export class SchemaCatalogue {
  readonly named: Record<string, JsonSchema> = {};

  describe(schema: z.ZodType, io: Direction): JsonSchema {
    const metadata = z.registry<{ id: string }>();
    for (const [id, named] of Object.entries(NAMED[io])) metadata.add(named, { id });
    // In a wrapper, so that a named schema at the top becomes a reference too.
    const wrapped = z.toJSONSchema(z.array(schema), {
      io,
      metadata,
      override: ({ jsonSchema }) => tidy(jsonSchema as JsonSchema, io),
    });
    const text = JSON.stringify(wrapped).replaceAll('"#/$defs/', '"#/components/schemas/');
    const { items, $defs } = JSON.parse(text) as JsonSchema;
    Object.assign(this.named, $defs);
    return items as JsonSchema;
  }
}
