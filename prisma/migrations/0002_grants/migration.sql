-- DropIndex
DROP INDEX "rollout_nodes_rollout_id_phase_rank_idx";

-- AlterTable
ALTER TABLE "patches" ADD COLUMN     "drop_cves" JSONB;

-- AlterTable
ALTER TABLE "builds" ADD COLUMN     "flaw" TEXT,
ADD COLUMN     "shown_objects" JSONB;

-- AlterTable
ALTER TABLE "nodes" ADD COLUMN     "boot_seen_at" TIMESTAMPTZ(3) NOT NULL DEFAULT CURRENT_TIMESTAMP,
ADD COLUMN     "present" TEXT[],
ADD COLUMN     "situation" TEXT NOT NULL DEFAULT '';

-- AlterTable
ALTER TABLE "node_orders" ADD COLUMN     "lost_order" BIGINT NOT NULL DEFAULT 0;

-- AlterTable
ALTER TABLE "rollout_nodes" DROP COLUMN "previous_rollout_id",
ADD COLUMN     "dispatched" BOOLEAN NOT NULL DEFAULT false;

-- CreateTable
CREATE TABLE "grants" (
    "node_id" UUID NOT NULL,
    "rollout_id" UUID NOT NULL,
    "state" TEXT NOT NULL,

    CONSTRAINT "grants_pkey" PRIMARY KEY ("node_id","rollout_id")
);

-- CreateIndex
CREATE INDEX "grants_rollout_id_state_node_id_idx" ON "grants"("rollout_id", "state", "node_id");

-- AddForeignKey
ALTER TABLE "grants" ADD CONSTRAINT "grants_node_id_fkey" FOREIGN KEY ("node_id") REFERENCES "nodes"("id") ON DELETE CASCADE ON UPDATE CASCADE;

-- AddForeignKey
ALTER TABLE "grants" ADD CONSTRAINT "grants_rollout_id_fkey" FOREIGN KEY ("rollout_id") REFERENCES "rollouts"("id") ON DELETE RESTRICT ON UPDATE CASCADE;

-- Not from schema.prisma

-- Turns what each rollout remembered of its nodes into grants. No order changes here.

UPDATE nodes n SET
  -- Its boot began before anything that is still to be compared with it.
  boot_seen_at = to_timestamp(0),
  present = ARRAY(
    SELECT p.name
    FROM node_reports r, json_to_recordset(r.brief -> 'patches') AS p(name text, enabled boolean, transition boolean)
    WHERE r.node_id = n.id AND p.name IS NOT NULL AND (p.enabled OR p.transition));

-- These rollouts replaced whatever a node ran, and go on doing so.
UPDATE rollouts SET policy = policy || '{"unrelatedPatches": "replace"}';

UPDATE rollout_nodes SET dispatched = true WHERE phase IN ('forward', 'owed', 'back');

INSERT INTO grants (node_id, rollout_id, state)
SELECT * FROM (
  SELECT m.node_id, m.rollout_id, CASE
    WHEN r.state IN ('rolling_back', 'rolled_back') THEN CASE
      WHEN m.phase = 'owed' OR m.state = 'rolling_back' THEN 'owed'
      WHEN m.phase = 'forward' AND o.rollout_id = m.rollout_id THEN 'leaving'
      -- It could not go back, or another rollout had taken it over and the rollback passed it by.
      WHEN r.patch = ANY (n.present) AND m.state <> 'rolled_back' THEN 'stuck'
    END
    WHEN m.state = 'rolled_back' THEN NULL
    WHEN m.state = 'failed' OR m.phase <> 'forward' THEN 'suspended'
    WHEN m.state = 'patched' OR m.cause = 'lost' THEN 'held'
    -- It declined its order, and waits for a retry.
    WHEN m.state = 'skipped' AND m.order_id IS NOT NULL AND m.cause <> 'aborted' THEN 'suspended'
    ELSE 'offered'
  END AS state
  FROM rollout_nodes m
  JOIN rollouts r ON r.id = m.rollout_id
  JOIN nodes n ON n.id = m.node_id AND n.deleted_at IS NULL
  JOIN node_orders o ON o.node_id = m.node_id
  WHERE m.dispatched
) granted
WHERE state IS NOT NULL;

-- What a node runs, and what a rollback would have returned it to, it holds. The member that said so may have
-- been pruned, or taken over in mid-soak.
WITH known AS (
  SELECT m.node_id, unnest(m.previous) AS patch, r.created_at AS before
  FROM rollout_nodes m
  JOIN grants g USING (node_id, rollout_id)
  JOIN rollouts r ON r.id = m.rollout_id
  UNION
  SELECT n.id, patch, 'infinity'
  FROM nodes n, unnest(n.in_force) AS patch
  WHERE n.deleted_at IS NULL AND NOT EXISTS (
    SELECT FROM grants g JOIN rollouts r ON r.id = g.rollout_id WHERE g.node_id = n.id AND r.patch = patch.patch)
)
INSERT INTO grants (node_id, rollout_id, state)
SELECT DISTINCT known.node_id, giver.id, 'held'
FROM known
JOIN nodes n ON n.id = known.node_id,
LATERAL (
  SELECT r.id
  FROM rollouts r
  LEFT JOIN grants g ON g.node_id = n.id AND g.rollout_id = r.id
  LEFT JOIN rollout_nodes m ON m.node_id = n.id AND m.rollout_id = r.id
  WHERE r.patch = known.patch AND r.created_at < known.before
    AND r.state NOT IN ('rolling_back', 'rolled_back')
    AND (g.node_id IS NOT NULL OR (m.node_id IS NULL AND n.labels @> r.selector AND r.finished_at > n.enrolled_at))
  ORDER BY g.node_id IS NULL, r.created_at DESC LIMIT 1) giver
ON CONFLICT (node_id, rollout_id) DO UPDATE SET state = 'held' WHERE grants.state = 'offered';

-- The column named the rollout that owned the node. It now names the one that gave its order.
UPDATE node_orders o SET rollout_id = (
  SELECT m.rollout_id FROM rollout_nodes m WHERE m.node_id = o.node_id AND m.order_id = o.order_id LIMIT 1);

-- Each live rollout looks at the nodes that lack its patch, and gives it to them under its own limits. A node
-- that runs a later cumulative patch is left out only to save that work.
INSERT INTO rollout_inbox (rollout_id, node_id)
SELECT r.id, n.id
FROM rollouts r
JOIN nodes n ON n.labels @> r.selector AND n.deleted_at IS NULL AND r.patch <> ALL (n.in_force)
WHERE r.state IN ('running', 'paused', 'succeeded') AND NOT EXISTS (
  SELECT FROM grants g
  JOIN rollouts later ON later.id = g.rollout_id AND later.created_at > r.created_at
  JOIN patches p ON p.name = later.patch AND p.replace
  WHERE g.node_id = n.id AND g.state = 'held' AND p.name = ANY (n.in_force));
