import { webhookTarget } from '../../store/webhooks/address.js';
import { createWebhook, deleteWebhook, listDeliveries, listWebhooks } from '../../store/webhooks/webhooks.js';
import type { ApiContext } from '../server/context.js';
import type { Handlers } from './handler.js';

type WebhookRoute = 'createWebhook' | 'listWebhooks' | 'deleteWebhook' | 'listDeliveries';

export function webhookHandlers({ db, settings }: ApiContext): Handlers<WebhookRoute> {
  return {
    createWebhook: ({ body, actor }) => {
      webhookTarget(body.url, settings.allowPrivateWebhooks);
      return createWebhook(db, body, actor);
    },
    listWebhooks: ({ query }) => listWebhooks(db, query),
    deleteWebhook: ({ params, actor }) => deleteWebhook(db, params.id, actor),
    listDeliveries: ({ params, query }) => listDeliveries(db, params.id, query),
  };
}
