import * as z from 'zod';
import { PatchInput } from '../../protocol/patch.js';
import { line } from '../../protocol/text.js';

const MAX_BUILDS = 1000;
const MAX_PATH_LENGTH = 4096;

/** The body of `POST /v1/patches`, and the paths of its modules, relative to the file. */
export const PatchFile = PatchInput.extend({
  name: PatchInput.shape.name.optional(),
  // No default: where the file is silent, the modules decide.
  replace: z.boolean().optional(),
  builds: z.array(line(MAX_PATH_LENGTH)).max(MAX_BUILDS).default([]),
});
export type PatchFile = z.infer<typeof PatchFile>;
