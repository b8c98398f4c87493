import * as z from 'zod';
import { type LoadedPatch, patchesInForce } from '../../protocol/report.js';
import { functionsOf } from './objects.js';

/**
 * A livepatch that is not one of ours in force, and that redirects functions of those that are: someone else's,
 * or one of ours that is in transition or has left an object unpatched. Most nodes have none.
 */
export const Override = z.object({
  /** Null for someone else's. */
  by: z.string().nullable(),
  /** How many of our patches in force lie beneath it. */
  over: z.number(),
  functions: z.array(z.string()),
});
export type Override = z.infer<typeof Override>;

export function overridesIn(patches: readonly LoadedPatch[]): Override[] {
  const inForce = new Set<string | null>(patchesInForce(patches));
  return patches.flatMap(({ name: by, objects }, position) => {
    if (inForce.has(by)) return [];
    const beneath = patches
      .slice(0, position)
      .filter(({ name }) => inForce.has(name))
      .map((patch) => functionsOf(patch.objects));
    const shared = new Set(beneath.flat());
    // A report that was cut to fit lists no functions for some patches, so any function may be theirs.
    const cut = beneath.some((functions) => functions.length === 0);
    const functions = functionsOf(objects).filter((name) => cut || shared.has(name));
    return functions.length > 0 ? [{ by, over: beneath.length, functions }] : [];
  });
}
