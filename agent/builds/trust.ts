import { createHash, createPublicKey, type KeyObject, verify } from 'node:crypto';
import { type BuildSignature, signedStatement } from '../../protocol/patch.js';

export function keyIdOf(publicKey: KeyObject): string {
  return createHash('sha256')
    .update(publicKey.export({ type: 'spki', format: 'der' }))
    .digest('hex');
}

/** Throws with the cause unless `pem` is an Ed25519 public key. */
export function parseTrustedKey(pem: string): KeyObject {
  // Node would quietly derive the public half, and the private key would stay on every node.
  if (pem.includes('PRIVATE KEY')) throw new Error('this is a private key; give nodes only the public one');
  let key: KeyObject;
  try {
    key = createPublicKey(pem);
  } catch {
    throw new Error('this is not a public key in PEM; "klpfleet patch keygen" makes one');
  }
  if (key.asymmetricKeyType !== 'ed25519')
    throw new Error(`the key is ${key.asymmetricKeyType}, and must be Ed25519`);
  return key;
}

export function isSignedBy(
  keys: readonly KeyObject[],
  sha256: string,
  signatures: readonly BuildSignature[],
): boolean {
  const statement = Buffer.from(signedStatement(sha256));
  return signatures.some(({ keyId, signature }) =>
    keys.some(
      (key) => keyIdOf(key) === keyId && verify(null, statement, key, Buffer.from(signature, 'base64')),
    ),
  );
}
