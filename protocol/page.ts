import * as z from 'zod';
import { LIMITS } from './limits.js';
import { line } from './text.js';

export const PageQuery = z.strictObject({
  limit: z.coerce.number<number>().int().min(1).max(LIMITS.pageItems).default(100),
  cursor: line(2000).optional(),
});
export type PageQuery = z.infer<typeof PageQuery>;

export interface Page<Item> {
  items: Item[];
  next: string | null;
}

export function pageOf<Item extends z.ZodType>(
  item: Item,
): z.ZodObject<{ items: z.ZodArray<Item>; next: z.ZodNullable<z.ZodString> }> {
  return z.object({ items: z.array(item), next: z.string().nullable() });
}
