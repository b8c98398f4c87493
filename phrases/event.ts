import type { AuditEvent } from '../protocol/event.js';

/** The reason to show beside an event's message. Some messages quote it already. */
export function unquotedReason({ message, reason }: AuditEvent): string | null {
  return reason === null || message.includes(reason) ? null : reason;
}

/** `token:alice` is shown as `alice`. */
export function actorText(actor: string): string {
  return actor.replace(/^token:/, '');
}

/** A node has lost protection, which must stand out among its routine events. */
export function isLoss({ type }: AuditEvent): boolean {
  return type === 'node.cve_reopened';
}
