import { Document, isScalar, parse, visit } from 'yaml';
import { Policy } from '../protocol/policy.js';
import { parseDocument } from './document.js';

/**
 * Reads a policy that was typed into an editor. It takes what a policy file may hold, and also what
 * plain YAML allows but a file may not: no text at all, which means the defaults, and unknown tags.
 */
export function parseTypedPolicy(text: string): Policy {
  try {
    return Policy.parse(parse(text, { logLevel: 'error' }) ?? {});
  } catch {
    return parseDocument(text, 'Policy', Policy);
  }
}

/** A policy as text that reads back as the same policy. */
export function policyYaml(policy: Policy): string {
  // Parsed again for the order of its keys; and as YAML 1.1, which quotes 22:00 for other tools' sake.
  const document = new Document(Policy.safeParse(policy).data ?? policy, { version: '1.1' });
  visit(document, { Seq: (_, list) => void (list.flow = list.items.every(isScalar)) });
  return document.toString({ flowCollectionPadding: false, directives: false });
}
