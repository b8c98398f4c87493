-- CreateSchema
CREATE SCHEMA IF NOT EXISTS "public";

-- CreateTable
CREATE TABLE "tokens" (
    "id" UUID NOT NULL,
    "name" TEXT NOT NULL,
    "role" TEXT NOT NULL,
    "hash" TEXT NOT NULL,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "expires_at" TIMESTAMPTZ(3),
    "revoked_at" TIMESTAMPTZ(3),

    CONSTRAINT "tokens_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "join_tokens" (
    "id" UUID NOT NULL,
    "name" TEXT,
    "hash" TEXT NOT NULL,
    "labels" JSONB NOT NULL,
    "max_uses" INTEGER,
    "uses" INTEGER NOT NULL DEFAULT 0,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "expires_at" TIMESTAMPTZ(3),
    "revoked_at" TIMESTAMPTZ(3),

    CONSTRAINT "join_tokens_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "patches" (
    "name" TEXT NOT NULL,
    "description" TEXT,
    "own_cves" TEXT[],
    "cves" TEXT[],
    "supersedes" TEXT,
    "replace" BOOLEAN NOT NULL,
    "objects" JSONB,
    "objects_from" TEXT,
    "states" JSONB,
    "allow_drops" BOOLEAN NOT NULL,
    "mismatch" JSONB,
    "withdrawn_at" TIMESTAMPTZ(3),
    "withdrawn_reason" TEXT,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "patches_pkey" PRIMARY KEY ("name")
);

-- CreateTable
CREATE TABLE "builds" (
    "patch" TEXT NOT NULL,
    "release" TEXT NOT NULL,
    "arch" TEXT NOT NULL,
    "module" TEXT NOT NULL,
    "vermagic" TEXT NOT NULL,
    "sha256" TEXT NOT NULL,
    "size" INTEGER NOT NULL,
    "module_signed" BOOLEAN NOT NULL,
    "replace" BOOLEAN,
    "objects" JSONB,
    "states" JSONB,
    "signatures" JSONB NOT NULL,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "builds_pkey" PRIMARY KEY ("patch","release","arch")
);

-- CreateTable
CREATE TABLE "build_files" (
    "sha256" TEXT NOT NULL,
    "bytes" BYTEA NOT NULL,
    "uploaded_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "build_files_pkey" PRIMARY KEY ("sha256")
);

-- CreateTable
CREATE TABLE "policies" (
    "name" TEXT NOT NULL,
    "policy" JSONB NOT NULL,
    "updated_at" TIMESTAMPTZ(3) NOT NULL,

    CONSTRAINT "policies_pkey" PRIMARY KEY ("name")
);

-- CreateTable
CREATE TABLE "nodes" (
    "id" UUID NOT NULL,
    "name" TEXT NOT NULL,
    "labels" JSONB NOT NULL,
    "kernel" TEXT NOT NULL,
    "credential_hash" TEXT NOT NULL,
    "enrolled_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "deleted_at" TIMESTAMPTZ(3),
    "instance" TEXT NOT NULL,
    "epoch" INTEGER NOT NULL DEFAULT 0,
    "past_instances" TEXT[],
    "seq" INTEGER NOT NULL DEFAULT 0,
    "conflict" TEXT,
    "last_seen_at" TIMESTAMPTZ(3) NOT NULL,
    "online_until" TIMESTAMPTZ(3) NOT NULL,
    "boot_id" TEXT NOT NULL,
    "release" TEXT NOT NULL,
    "arch" TEXT NOT NULL,
    "in_force" TEXT[],
    "status" TEXT NOT NULL,
    "forced_boot" TEXT,
    "accepted_order" BIGINT NOT NULL DEFAULT 0,
    "accepted_boot" TEXT,

    CONSTRAINT "nodes_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "node_reports" (
    "node_id" UUID NOT NULL,
    "report" JSON NOT NULL,
    "brief" JSON NOT NULL,

    CONSTRAINT "node_reports_pkey" PRIMARY KEY ("node_id")
);

-- CreateTable
CREATE TABLE "node_orders" (
    "node_id" UUID NOT NULL,
    "rollout_id" UUID,
    "generation" BIGINT NOT NULL DEFAULT 0,
    "order_id" BIGINT,
    "patches" TEXT[],
    "mode" TEXT,
    "release" TEXT,
    "arch" TEXT,
    "terms" JSONB,
    "watched" BOOLEAN NOT NULL DEFAULT false,
    "action" JSONB,

    CONSTRAINT "node_orders_pkey" PRIMARY KEY ("node_id")
);

-- CreateTable
CREATE TABLE "node_changes" (
    "id" BIGSERIAL NOT NULL,
    "xid" BIGINT NOT NULL,
    "node_ids" UUID[],
    "at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "node_changes_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "control_plane" (
    "id" INTEGER NOT NULL,
    "alive_until" TIMESTAMPTZ(3) NOT NULL,

    CONSTRAINT "control_plane_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "rollouts" (
    "id" UUID NOT NULL,
    "patch" TEXT NOT NULL,
    "selector" JSONB NOT NULL,
    "policy" JSONB NOT NULL,
    "policy_name" TEXT,
    "idempotency_key" TEXT,
    "request_hash" TEXT NOT NULL,
    "created_by" TEXT NOT NULL,
    "created_at" TIMESTAMPTZ(3) NOT NULL,
    "state" TEXT NOT NULL,
    "reason" TEXT,
    "waiting" JSONB,
    "paused_by" TEXT,
    "paused_at" TIMESTAMPTZ(3),
    "paused_ms" BIGINT NOT NULL,
    "grace_from" TIMESTAMPTZ(3),
    "excused_at" TIMESTAMPTZ(3),
    "retried_at" TIMESTAMPTZ(3),
    "finished_at" TIMESTAMPTZ(3),
    "wave" INTEGER NOT NULL,
    "wave_sizes" INTEGER[],
    "gates" INTEGER[],
    "approved" INTEGER[],
    "ledger" JSONB NOT NULL,
    "spread_sizes" JSONB NOT NULL,
    "kernels" JSONB NOT NULL,
    "dispatched" INTEGER NOT NULL,
    "failures_accepted" INTEGER NOT NULL,
    "silent" INTEGER NOT NULL,
    "stalled_wave" INTEGER NOT NULL,
    "soak_ends_at" TIMESTAMPTZ(3),
    "sweep_at" TIMESTAMPTZ(3) NOT NULL,
    "due_at" TIMESTAMPTZ(3),

    CONSTRAINT "rollouts_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "rollout_nodes" (
    "node_id" UUID NOT NULL,
    "rollout_id" UUID NOT NULL,
    "rank" INTEGER NOT NULL,
    "wave" INTEGER NOT NULL,
    "spread" TEXT NOT NULL,
    "state" TEXT NOT NULL,
    "phase" TEXT NOT NULL,
    "cause" TEXT,
    "reason" TEXT,
    "previous" TEXT[],
    "previous_rollout_id" UUID,
    "order_id" BIGINT,
    "soak_until" TIMESTAMPTZ(3),
    "updated_at" TIMESTAMPTZ(3) NOT NULL,

    CONSTRAINT "rollout_nodes_pkey" PRIMARY KEY ("node_id","rollout_id")
);

-- CreateTable
CREATE TABLE "rollout_inbox" (
    "id" BIGSERIAL NOT NULL,
    "rollout_id" UUID NOT NULL,
    "node_id" UUID NOT NULL,

    CONSTRAINT "rollout_inbox_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "rollout_samples" (
    "rollout_id" UUID NOT NULL,
    "at" TIMESTAMPTZ(3) NOT NULL,
    "patched" JSONB NOT NULL,
    "failed" JSONB NOT NULL,

    CONSTRAINT "rollout_samples_pkey" PRIMARY KEY ("rollout_id","at")
);

-- CreateTable
CREATE TABLE "preflights" (
    "id" UUID NOT NULL,
    "patch" TEXT NOT NULL,
    "selector" JSONB NOT NULL,
    "replace_foreign" BOOLEAN NOT NULL,
    "created_by" TEXT NOT NULL,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "deadline" TIMESTAMPTZ(3) NOT NULL,

    CONSTRAINT "preflights_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "preflight_nodes" (
    "node_id" UUID NOT NULL,
    "preflight_id" UUID NOT NULL,
    "verdict" TEXT,
    "cause" TEXT,
    "forecast" JSONB,

    CONSTRAINT "preflight_nodes_pkey" PRIMARY KEY ("node_id","preflight_id")
);

-- CreateTable
CREATE TABLE "events" (
    "id" BIGSERIAL NOT NULL,
    "at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "type" TEXT NOT NULL,
    "actor" TEXT NOT NULL,
    "message" TEXT NOT NULL,
    "reason" TEXT,
    "rollout_id" UUID,
    "node_id" UUID,
    "patch" TEXT,
    "data" JSONB,

    CONSTRAINT "events_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "webhooks" (
    "id" UUID NOT NULL,
    "url" TEXT NOT NULL,
    "secret" TEXT NOT NULL,
    "events" TEXT[],
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "webhooks_pkey" PRIMARY KEY ("id")
);

-- CreateTable
CREATE TABLE "webhook_deliveries" (
    "id" UUID NOT NULL,
    "webhook_id" UUID NOT NULL,
    "type" TEXT NOT NULL,
    "event" JSONB NOT NULL,
    "state" TEXT NOT NULL DEFAULT 'pending',
    "attempts" INTEGER NOT NULL DEFAULT 0,
    "error" TEXT,
    "due_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
    "created_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,

    CONSTRAINT "webhook_deliveries_pkey" PRIMARY KEY ("id")
);

-- CreateIndex
CREATE UNIQUE INDEX "tokens_hash_key" ON "tokens"("hash");

-- CreateIndex
CREATE UNIQUE INDEX "join_tokens_hash_key" ON "join_tokens"("hash");

-- CreateIndex
CREATE INDEX "builds_sha256_idx" ON "builds"("sha256");

-- CreateIndex
CREATE UNIQUE INDEX "nodes_credential_hash_key" ON "nodes"("credential_hash");

-- CreateIndex
CREATE INDEX "nodes_name_id_idx" ON "nodes"("name", "id");

-- CreateIndex
CREATE INDEX "node_changes_xid_idx" ON "node_changes"("xid");

-- CreateIndex
CREATE UNIQUE INDEX "rollouts_idempotency_key_key" ON "rollouts"("idempotency_key");

-- CreateIndex
CREATE INDEX "rollouts_created_at_idx" ON "rollouts"("created_at");

-- CreateIndex
CREATE INDEX "rollout_nodes_rollout_id_state_wave_rank_idx" ON "rollout_nodes"("rollout_id", "state", "wave", "rank");

-- CreateIndex
CREATE INDEX "rollout_nodes_rollout_id_phase_rank_idx" ON "rollout_nodes"("rollout_id", "phase", "rank");

-- CreateIndex
CREATE INDEX "rollout_inbox_rollout_id_id_idx" ON "rollout_inbox"("rollout_id", "id");

-- CreateIndex
CREATE INDEX "preflight_nodes_preflight_id_verdict_idx" ON "preflight_nodes"("preflight_id", "verdict");

-- CreateIndex
CREATE INDEX "events_rollout_id_id_idx" ON "events"("rollout_id", "id");

-- CreateIndex
CREATE INDEX "events_node_id_id_idx" ON "events"("node_id", "id");

-- CreateIndex
CREATE INDEX "webhook_deliveries_state_due_at_idx" ON "webhook_deliveries"("state", "due_at");

-- CreateIndex
CREATE INDEX "webhook_deliveries_webhook_id_created_at_idx" ON "webhook_deliveries"("webhook_id", "created_at");

-- AddForeignKey
ALTER TABLE "patches" ADD CONSTRAINT "patches_supersedes_fkey" FOREIGN KEY ("supersedes") REFERENCES "patches"("name") ON DELETE RESTRICT ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "builds" ADD CONSTRAINT "builds_patch_fkey" FOREIGN KEY ("patch") REFERENCES "patches"("name") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "builds" ADD CONSTRAINT "builds_sha256_fkey" FOREIGN KEY ("sha256") REFERENCES "build_files"("sha256") ON DELETE RESTRICT ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "node_reports" ADD CONSTRAINT "node_reports_node_id_fkey" FOREIGN KEY ("node_id") REFERENCES "nodes"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "node_orders" ADD CONSTRAINT "node_orders_node_id_fkey" FOREIGN KEY ("node_id") REFERENCES "nodes"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "rollouts" ADD CONSTRAINT "rollouts_patch_fkey" FOREIGN KEY ("patch") REFERENCES "patches"("name") ON DELETE RESTRICT ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "rollout_nodes" ADD CONSTRAINT "rollout_nodes_node_id_fkey" FOREIGN KEY ("node_id") REFERENCES "nodes"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "rollout_nodes" ADD CONSTRAINT "rollout_nodes_rollout_id_fkey" FOREIGN KEY ("rollout_id") REFERENCES "rollouts"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "rollout_samples" ADD CONSTRAINT "rollout_samples_rollout_id_fkey" FOREIGN KEY ("rollout_id") REFERENCES "rollouts"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "preflights" ADD CONSTRAINT "preflights_patch_fkey" FOREIGN KEY ("patch") REFERENCES "patches"("name") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "preflight_nodes" ADD CONSTRAINT "preflight_nodes_node_id_fkey" FOREIGN KEY ("node_id") REFERENCES "nodes"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "preflight_nodes" ADD CONSTRAINT "preflight_nodes_preflight_id_fkey" FOREIGN KEY ("preflight_id") REFERENCES "preflights"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "webhook_deliveries" ADD CONSTRAINT "webhook_deliveries_webhook_id_fkey" FOREIGN KEY ("webhook_id") REFERENCES "webhooks"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- Not from schema.prisma

-- Room on each page lets a sync's update stay there and touch no index.
ALTER TABLE "nodes" SET (fillfactor = 70);
ALTER TABLE "node_reports" SET (fillfactor = 70);
ALTER TABLE "node_orders" SET (fillfactor = 50);

-- A queue: always nearly empty, and quick only while its dead rows are cleared.
ALTER TABLE "rollout_inbox" SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
