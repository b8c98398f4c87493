import type { Database } from '../db/database.js';
import { recordEvents } from '../outbox/events.js';
import { hashSecret } from './secrets.js';
import { isLive } from './tokens.js';

export async function hasAdminToken(db: Database): Promise<boolean> {
  return (await db.prisma.token.findMany({ where: { role: 'admin', revokedAt: null } })).some(isLive);
}

/** Adds the join token that the process was started with. One that has been revoked stays revoked. */
export async function ensureJoinToken(db: Database, secret: string): Promise<void> {
  await db.transaction(async (tx) => {
    const data = [{ name: 'initial', labels: {}, hash: hashSecret(secret) }];
    const added = await tx.joinToken.createManyAndReturn({ data, skipDuplicates: true });
    const message = 'The join token "initial" was set at start-up';
    await recordEvents(
      tx,
      added.map(({ id }) => ({ type: 'join_token.created', actor: 'system', message, data: { id } })),
    );
  });
}
