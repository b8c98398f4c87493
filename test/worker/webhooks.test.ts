import { Webhook } from 'standardwebhooks';
import { describe, test, type TestContext } from 'vitest';
import type { Delivery } from '../../protocol/webhook.js';
import { recordEvents } from '../../store/outbox/events.js';
import { publicLookup } from '../../worker/webhook-request.js';
import { scene, STUCK } from '../rollouts/scene.js';
import { controlPlaneForTest, eventually } from '../support/control-plane.js';
import { query } from '../support/postgres.js';
import { startReceiver } from '../support/webhook-receiver.js';

const ALLOWED = { settings: { allowPrivateWebhooks: true } };

/** One webhook to a receiver of our own, with one delivery that waits for a worker. */
async function pendingDelivery(context: TestContext, statuses: number[], options: object = ALLOWED) {
  const receiver = await startReceiver(context, statuses);
  const plane = await controlPlaneForTest({ ...options, worker: false }, context.onTestFinished);
  const secret = `whsec_${btoa('a secret')}`;
  const data = { url: receiver.url, secret, events: ['rollout.halted'] };
  const { id } = await plane.db.prisma.webhook.create({ data });
  await recordEvents(plane.db.prisma, [
    { type: 'rollout.halted', actor: 'planner', message: 'Zoë’s "halt"' },
  ]);
  const read = async () => (await plane.client.call('listDeliveries', { params: { id } })).items[0]!;
  return {
    plane,
    receiver,
    secret,
    until: (wanted: (delivery: Delivery) => unknown) => eventually(read, wanted),
  };
}

describe('webhooks', () => {
  test('announce a stall, a halt, an approval and completion, each signed', async (context) => {
    const { expect } = context;
    const [all, some] = [await startReceiver(context), await startReceiver(context)];
    const groups = [
      { count: 2, labels: { role: 'web' } },
      { count: 1, labels: { role: 'db' }, tasks: [STUCK] },
      { count: 1, labels: { role: 'odd' }, without: ['vmlinux:vfs_write'] },
    ];
    const { client, start } = await scene(context, groups, ALLOWED);
    const { secret } = await client.call('createWebhook', { body: { url: all.url } });
    await client.call('createWebhook', { body: { url: some.url, events: ['rollout.halted'] } });

    const stuck = await start({ transitionTimeout: '500ms', onStall: 'wait' }, 'fix', { role: 'db' });
    const refused = await start({}, 'fix', { role: 'odd' });
    const good = await start({ waves: [1, '100%'], approveBefore: [2] }, 'fix', { role: 'web' });
    await good.until(({ actions }) => actions.includes('approve'));
    await good.act('approve');

    const told = () =>
      all.requests.map(({ body, headers }) => new Webhook(secret).verify(body, headers) as any);
    const messages = await eventually(told, ({ length }) => length >= 5);
    const typesOf = (id: string) =>
      messages
        .filter(({ data }) => data.rollout === id)
        .map(({ type }) => type)
        .sort();
    expect(typesOf(stuck.id)).toEqual(['rollout.stalled']);
    expect(typesOf(refused.id)).toEqual(['rollout.halted']);
    expect(typesOf(good.id)).toEqual(['rollout.approval_needed', 'rollout.approved', 'rollout.succeeded']);
    const [only] = await eventually(
      () => some.requests,
      ({ length }) => length > 0,
    );
    expect(some.requests.map(({ body }) => JSON.parse(body).type)).toEqual(['rollout.halted']);
    expect(() => new Webhook(secret).verify(only!.body, only!.headers)).toThrow('No matching signature');
  });

  test('are retried under the same id, and follow no redirect', async (context) => {
    const { plane, receiver, secret, until } = await pendingDelivery(context, [307]);
    await plane.startWorker();
    const { id, attempts } = await until(({ state }) => state === 'delivered');
    context.expect(attempts).toBe(2);
    context.expect(receiver.requests.map(({ path, headers }) => [path, headers['webhook-id']])).toEqual([
      ['/hook', id],
      ['/hook', id],
    ]);
    const { body, headers } = receiver.requests[1]!;
    context
      .expect(new Webhook(secret).verify(body, headers))
      .toMatchObject({ data: { message: 'Zoë’s "halt"' } });
  });

  test('fail for good after the tenth attempt, with its cause', async (context) => {
    const { plane, until } = await pendingDelivery(context, [500]);
    await query(plane.databaseUrl, 'UPDATE webhook_deliveries SET attempts = 9');
    await plane.startWorker();
    const delivery = await until(({ state }) => state !== 'pending');
    context
      .expect(delivery)
      .toMatchObject({ state: 'failed', attempts: 10, error: 'The receiver answered 500.' });
  });

  test('that are under way when a worker stops are sent by the next', async (context) => {
    const { plane, receiver, until } = await pendingDelivery(context, [0]);
    await plane.startWorker();
    await eventually(
      () => receiver.requests,
      ({ length }) => length === 1,
    );
    await plane.stopWorker();
    await plane.startWorker();
    await until(({ state }) => state === 'delivered');
    context.expect(receiver.requests).toHaveLength(2);
  });

  test('reach no private address without the setting, even one that is stored already', async (context) => {
    const { plane, receiver, until } = await pendingDelivery(context, [], {});
    const adding = plane.client.call('createWebhook', { body: { url: receiver.url } });
    await context.expect(adding).rejects.toMatchObject({ status: 400, code: 'private-address' });
    await plane.startWorker();
    context.expect((await until(({ error }) => error)).error).toContain('127.0.0.1 is a private address');
    context.expect(receiver.requests).toEqual([]);
  });

  test.for([true, false])(
    'judge a name by the addresses it resolves to (all: %s)',
    async (all, { expect }) => {
      const error = await new Promise((resolve) => publicLookup('localhost', { all }, resolve));
      expect(String(error)).toMatch(/localhost \((127\.0\.0\.1|::1)\) is a private address/);
    },
  );

  test("are an admin's business, and keep their secrets out of lists and the audit log", async (context) => {
    const { expect } = context;
    const { client, clientFor } = await controlPlaneForTest({ worker: false }, context.onTestFinished);
    const body = { url: 'https://hooks.invalid/T0PSECRET' };
    const { token } = await client.call('createToken', { body: { name: 'op', role: 'operator' } });
    await expect(clientFor(token).call('createWebhook', { body })).rejects.toMatchObject({ status: 403 });

    const { secret, ...shown } = await client.call('createWebhook', { body });
    expect((await client.call('listWebhooks', {})).items).toEqual([shown]);
    const params = { id: shown.id };
    await client.call('deleteWebhook', { params });
    await expect(client.call('deleteWebhook', { params })).rejects.toMatchObject({ status: 404 });
    const audit = JSON.stringify(await client.call('listEvents', {}));
    expect(audit).toContain('A webhook to hooks.invalid was deleted');
    for (const hidden of [secret, 'T0PSECRET']) expect(audit).not.toContain(hidden);
  });
});
