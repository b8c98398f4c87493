import type { Command } from 'commander';

/** The API reads it when a webhook is added, and the worker at every delivery. */
export function addWebhookFlag(command: Command): void {
  command.option('--allow-private-webhooks', 'let webhooks go to loopback and private addresses');
}
