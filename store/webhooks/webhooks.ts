import { randomBytes } from 'node:crypto';
import type { Page, PageQuery } from '../../protocol/page.js';
import { notFound } from '../../protocol/problem.js';
import { Delivery, type Webhook, type WebhookInput } from '../../protocol/webhook.js';
import { newestFirst, newestPage } from '../db/cursor.js';
import type { Database } from '../db/database.js';
import type { Webhook as WebhookRow } from '../generated/client.js';
import { type NewEvent, recordEvents } from '../outbox/events.js';

function toWebhook({ id, url, events, createdAt }: WebhookRow): Webhook {
  return { id, url, events, createdAt: createdAt.toISOString() };
}

/** Viewers read the audit log, and the rest of a webhook's URL is often a secret. */
function audited(change: 'created' | 'deleted', { id, url }: WebhookRow, actor: string): NewEvent {
  const message = `A webhook to ${new URL(url).host} was ${change}`;
  return { type: `webhook.${change}`, actor, message, data: { id } };
}

export async function createWebhook(
  db: Database,
  { url, events }: WebhookInput,
  actor: string,
): Promise<Webhook & { secret: string }> {
  const secret = `whsec_${randomBytes(32).toString('base64')}`;
  return db.transaction(async (tx) => {
    const row = await tx.webhook.create({ data: { url, secret, events: [...new Set(events)] } });
    await recordEvents(tx, [audited('created', row, actor)]);
    return { ...toWebhook(row), secret };
  });
}

export async function listWebhooks(db: Database, query: PageQuery): Promise<Page<Webhook>> {
  return newestPage((await db.prisma.webhook.findMany(newestFirst(query))).map(toWebhook), query.limit);
}

export async function deleteWebhook(db: Database, id: string, actor: string): Promise<void> {
  await db.transaction(async (tx) => {
    const row = await tx.webhook.findUnique({ where: { id } });
    const { count } = await tx.webhook.deleteMany({ where: { id } });
    if (!row || count === 0) throw notFound('webhook', id);
    await recordEvents(tx, [audited('deleted', row, actor)]);
  });
}

export async function listDeliveries(
  db: Database,
  webhookId: string,
  query: PageQuery,
): Promise<Page<Delivery>> {
  if ((await db.prisma.webhook.count({ where: { id: webhookId } })) === 0)
    throw notFound('webhook', webhookId);
  const page = newestFirst(query);
  const rows = await db.prisma.webhookDelivery.findMany({ ...page, where: { ...page.where, webhookId } });
  const deliveries = rows.map(({ id, type, state, attempts, error, createdAt }) => ({
    id,
    type,
    state: Delivery.shape.state.parse(state),
    attempts,
    error,
    createdAt: createdAt.toISOString(),
  }));
  return newestPage(deliveries, query.limit);
}
