import type { Command } from 'commander';
import { Id } from '../../protocol/text.js';
import { type Delivery, type Webhook, WebhookEvent } from '../../protocol/webhook.js';
import { checked, repeatableOption } from '../flags.js';
import {
  sessionAction,
  listCommand,
  serverCommand,
  type Session,
  withExamples,
} from '../operator/session.js';
import { type Line, table } from '../views/layout.js';
import { orDash, stateCell, timeText } from '../views/wording.js';

function webhookTable(webhooks: Webhook[]): Line[] {
  const isAll = (events: string[]): boolean => WebhookEvent.options.every((event) => events.includes(event));
  return table(
    ['ID', 'URL', 'EVENTS'],
    webhooks.map(({ id, url, events }) => [id, url, isAll(events) ? 'all' : events.join(',')]),
  );
}

function deliveryTable(deliveries: Delivery[]): Line[] {
  return table(
    ['TIME', 'EVENT', 'STATE', 'ATTEMPTS', 'ERROR'],
    deliveries.map(({ createdAt, type, state, attempts, error }) => [
      timeText(createdAt),
      type,
      stateCell(state),
      attempts,
      orDash(error),
    ]),
  );
}

async function add(session: Session, url: string, { event }: { event: WebhookEvent[] }): Promise<void> {
  const body = { url, events: event.length > 0 ? event : undefined };
  const webhook = await session.client.call('createWebhook', { body });
  session.note(`Added webhook ${webhook.id}. Its signing secret is shown only now.`);
  session.show(webhook, webhook.secret);
}

function list(session: Session): Promise<void> {
  return session.showList(
    'webhooks',
    (query) => session.client.call('listWebhooks', { query }),
    webhookTable,
  );
}

function deliveries(session: Session, id: string): Promise<void> {
  return session.showList(
    'deliveries',
    (query) => session.client.call('listDeliveries', { params: { id }, query }),
    deliveryTable,
  );
}

async function remove(session: Session, id: string): Promise<void> {
  await session.client.call('deleteWebhook', { params: { id } });
  session.show({ id, deleted: true }, `Deleted webhook ${id}.`);
}

export function register(program: Command): void {
  const examples = ['webhook add https://hooks.example.com/klpfleet --event rollout.halted'];
  const group = withExamples(program.command('webhook'), examples).description(
    'Tell other systems about halts, stalls, approvals and completion.',
  );
  const byId = (verb: string): Command =>
    group.command(verb).argument('<id>', "the webhook's id", checked(Id));
  const parseEvents = (text: string): WebhookEvent[] => text.split(/\s*,\s*/).map(checked(WebhookEvent));

  serverCommand(group.command('add <url>'), 'Add a webhook and print its signing secret', examples)
    .addOption(
      repeatableOption('--event <type>', `only this of ${WebhookEvent.options.join(', ')}`, parseEvents),
    )
    .action(sessionAction(add));
  listCommand(group.command('list'), 'List webhooks', ['webhook list']).action(sessionAction(list));
  listCommand(
    byId('deliveries'),
    'List its deliveries, newest first',
    ['webhook deliveries "$ID"'],
    50,
  ).action(sessionAction(deliveries));
  serverCommand(byId('delete'), 'Delete a webhook', ['webhook delete "$ID"']).action(sessionAction(remove));
}
