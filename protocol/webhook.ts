import * as z from 'zod';
import { EventType } from './event.js';
import { Count, Id, line, Timestamp } from './text.js';

export const WebhookEvent = EventType.extract([
  'rollout.halted',
  'rollout.stalled',
  'rollout.approval_needed',
  'rollout.approved',
  'rollout.succeeded',
  'rollout.aborted',
  'rollout.rolled_back',
]);
export type WebhookEvent = z.infer<typeof WebhookEvent>;

export const WebhookInput = z.strictObject({
  url: line(2000),
  events: z
    .array(WebhookEvent)
    .min(1)
    .max(32)
    .default([...WebhookEvent.options]),
});
export type WebhookInput = z.infer<typeof WebhookInput>;

export const Webhook = z.object({
  id: Id,
  url: z.string(),
  events: z.array(z.string()),
  createdAt: Timestamp,
});
export type Webhook = z.infer<typeof Webhook>;

export const Delivery = z.object({
  id: Id,
  type: z.string(),
  state: z.enum(['pending', 'delivered', 'failed']),
  attempts: Count,
  error: z.string().nullable(),
  createdAt: Timestamp,
});
export type Delivery = z.infer<typeof Delivery>;
