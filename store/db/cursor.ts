import * as z from 'zod';
import type { Page } from '../../protocol/page.js';
import { Refusal } from '../../protocol/problem.js';
import { Id, line, Timestamp } from '../../protocol/text.js';

export const ByName = z.tuple([line(253)]);
export const ByNameAndId = z.tuple([line(253), Id]);
const Moment = Timestamp.refine((at) => /^[12].*Z$/.test(at));
export const ByTimeAndId = z.tuple([Moment, Id]);
export const ByTimeAndName = z.tuple([Moment, line(253)]);

/** A cursor is the sort key of the last item, so a page costs the same however deep it lies. */
export function readCursor<Key>(cursor: string | undefined, key: z.ZodType<Key>): Key | null {
  if (cursor === undefined) return null;
  try {
    return key.parse(JSON.parse(Buffer.from(cursor, 'base64url').toString()));
  } catch {
    throw new Refusal(400, 'invalid', 'cursor: must be the "next" value of an earlier page of this list');
  }
}

/** `rows` were fetched with one to spare, which tells whether another page follows. */
export function toPage<Item>(rows: Item[], limit: number, keyOf: (item: Item) => unknown[]): Page<Item> {
  const items = rows.slice(0, limit);
  const last = items.at(-1);
  const more = rows.length > limit && last !== undefined;
  return { items, next: more ? Buffer.from(JSON.stringify(keyOf(last))).toString('base64url') : null };
}

export interface NewestFirst {
  where: { OR?: [{ createdAt: { lt: Date } }, { createdAt: Date; id: { lt: string } }] };
  orderBy: [{ createdAt: 'desc' }, { id: 'desc' }];
  take: number;
}

/** Prisma's arguments for one page of a table that has `createdAt` and `id`. */
export function newestFirst({ limit, cursor }: { limit: number; cursor?: string }): NewestFirst {
  const after = readCursor(cursor, ByTimeAndId);
  const at = new Date(after?.[0] ?? 0);
  return {
    where: after ? { OR: [{ createdAt: { lt: at } }, { createdAt: at, id: { lt: after[1] } }] } : {},
    orderBy: [{ createdAt: 'desc' }, { id: 'desc' }],
    take: limit + 1,
  };
}

export function newestPage<Item extends { createdAt: string; id: string }>(
  rows: Item[],
  limit: number,
): Page<Item> {
  return toPage(rows, limit, ({ createdAt, id }) => [createdAt, id]);
}
