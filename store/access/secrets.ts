import { createHmac, hash, randomBytes } from 'node:crypto';

/** The prefix tells people and secret scanners what they have found. */
const PREFIX = { token: 'klpt_', join: 'klpj_', node: 'klpn_' } as const;

export function newSecret(kind: 'token' | 'join'): string {
  return PREFIX[kind] + randomBytes(32).toString('base64url');
}

/** Derived and not drawn, so that an enrolment whose answer was lost can be answered again from hashes alone. */
export function nodeCredential(joinToken: string, key: string): string {
  return PREFIX.node + createHmac('sha256', joinToken).update(key).digest('base64url');
}

/** Whether it has the form of a secret that we made, which has 256 random bits and cannot be guessed. */
export function looksGenerated(secret: string): boolean {
  return /^klp[tjn]_[\w-]{43}$/.test(secret);
}

export function hashSecret(secret: string): string {
  return hash('sha256', secret);
}
