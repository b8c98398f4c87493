import { existsSync } from 'node:fs';
import * as z from 'zod';
import { LIMITS } from '../../protocol/limits.js';
import { BuildSignature } from '../../protocol/patch.js';
import { Sha256 } from '../../protocol/text.js';
import { readDocument } from './document.js';

/** What `patch sign` writes beside a module: the signatures of the build with this digest. */
export const SignatureFile = z.object({
  version: z.literal(1),
  sha256: Sha256,
  signatures: z.array(BuildSignature).min(1).max(LIMITS.signatures),
});
export type SignatureFile = z.infer<typeof SignatureFile>;

/** Not `.sig`, which vendors use for their own detached signatures. */
export function signaturePathOf(modulePath: string): string {
  return `${modulePath}.klpsig`;
}

export async function readSignaturesBeside(modulePath: string): Promise<SignatureFile | null> {
  const path = signaturePathOf(modulePath);
  return existsSync(path) ? readDocument(path, SignatureFile) : null;
}
