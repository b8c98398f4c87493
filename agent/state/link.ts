import * as z from 'zod';

/** How the agent's last try to reach the control plane went. status.json shows it to the person on the node. */
export const Link = z.object({
  state: z.enum(['connecting', 'connected', 'unreachable', 'refused', 'conflict']),
  detail: z.string().nullable(),
});
export type Link = z.infer<typeof Link>;
