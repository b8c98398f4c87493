export interface ApiSettings {
  /** How often an idle node syncs. */
  syncIntervalMs: number;
  /** How often a node syncs while it is applying or soaking. */
  watchIntervalMs: number;
  /** Both intervals stretch to keep the fleet under this many syncs a second. */
  maxSyncRate: number;
  /** A node is offline once it has missed two syncs and this much more. */
  silenceGraceMs: number;
  /** How long a preflight waits for nodes to answer. */
  preflightTimeoutMs: number;
  /** Requests that may wait for the database at once. More get a 503. */
  maxBacklog: number;
  /** Requests with a bad token that one address may make in a minute. Good tokens never count. */
  maxAuthFailuresPerMinute: number;
  /** Whether to believe X-Forwarded-For. */
  trustProxy: boolean;
  /** Whether webhooks may go to loopback and private addresses. */
  allowPrivateWebhooks: boolean;
  /** The built dashboard, or null to serve none. */
  dashboardDir: string | null;
  tls: { cert: Buffer; key: Buffer } | null;
}

export const DEFAULT_API_SETTINGS: ApiSettings = {
  syncIntervalMs: 10_000,
  watchIntervalMs: 2000,
  maxSyncRate: 3400,
  silenceGraceMs: 20_000,
  preflightTimeoutMs: 120_000,
  maxBacklog: 20_000,
  maxAuthFailuresPerMinute: 60,
  trustProxy: false,
  allowPrivateWebhooks: false,
  dashboardDir: null,
  tls: null,
};
