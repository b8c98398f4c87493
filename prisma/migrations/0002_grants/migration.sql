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
      WHEN m.state = 'rolling_back' OR (m.phase = 'owed' AND o.rollout_id = m.rollout_id) THEN 'owed'
      WHEN m.phase = 'forward' AND o.rollout_id = m.rollout_id THEN 'leaving'
      -- It could not go back, or another rollout had taken it over and the rollback passed it by.
      -- If a later rollout has given it the same patch, the patch is that one's.
      WHEN r.patch = ANY (n.present) AND m.state <> 'rolled_back' AND NOT EXISTS (
        SELECT FROM rollout_nodes again
        JOIN rollouts later ON later.id = again.rollout_id
        WHERE again.node_id = m.node_id AND again.dispatched AND again.state <> 'rolled_back'
          AND later.patch = r.patch AND later.created_at > r.created_at) THEN 'stuck'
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

-- The statements below are planned for the rows that these tables have now.
ANALYZE grants, nodes, rollouts, rollout_nodes;

-- What a node runs, and what a rollback would have returned it to, it holds. The member that said so may have
-- been taken over in mid-soak, or pruned. Then any finished rollout of the patch that selects the node may
-- have been the one, so it holds the grants of the likeliest and of all that stand.
WITH known AS (
  SELECT m.node_id, unnest(m.previous) AS patch, r.created_at AS before
  FROM rollout_nodes m
  JOIN grants g USING (node_id, rollout_id)
  JOIN rollouts r ON r.id = m.rollout_id
  UNION ALL
  SELECT n.id, running.patch, 'infinity'
  FROM nodes n, unnest(n.in_force) AS running(patch)
  WHERE n.deleted_at IS NULL AND NOT EXISTS (
    SELECT FROM grants g JOIN rollouts r ON r.id = g.rollout_id WHERE g.node_id = n.id AND r.patch = running.patch)
), givers AS (
  SELECT known.node_id, r.id AS rollout_id, g.state,
    m.node_id IS NULL AND r.state <> 'aborted' AS stands,
    rank() OVER (
      PARTITION BY known.node_id, known.patch, known.before ORDER BY g.node_id IS NULL, r.created_at DESC) AS likelihood
  FROM known
  JOIN nodes n ON n.id = known.node_id
  JOIN rollouts r ON r.patch = known.patch AND r.created_at < known.before
  LEFT JOIN grants g ON g.node_id = n.id AND g.rollout_id = r.id
  LEFT JOIN rollout_nodes m ON m.node_id = n.id AND m.rollout_id = r.id
  WHERE r.state NOT IN ('rolling_back', 'rolled_back')
    AND (g.node_id IS NOT NULL OR (m.node_id IS NULL AND n.labels @> r.selector AND r.finished_at IS NOT NULL))
)
INSERT INTO grants (node_id, rollout_id, state)
SELECT DISTINCT node_id, rollout_id, 'held'
FROM givers
WHERE (likelihood = 1 OR stands) AND coalesce(state, 'offered') = 'offered'
ON CONFLICT (node_id, rollout_id) DO UPDATE SET state = 'held';

-- A rollback passed the node by, and its member has been pruned since.
INSERT INTO grants (node_id, rollout_id, state)
SELECT DISTINCT ON (n.id, r.patch) n.id, r.id, 'stuck'
FROM nodes n
CROSS JOIN unnest(n.present) AS running(patch)
JOIN rollouts r ON r.patch = running.patch AND n.labels @> r.selector
WHERE n.deleted_at IS NULL AND r.state IN ('rolling_back', 'rolled_back')
  AND NOT EXISTS (SELECT FROM rollout_nodes m WHERE m.node_id = n.id AND m.rollout_id = r.id)
  AND NOT EXISTS (
    SELECT FROM grants g JOIN rollouts other ON other.id = g.rollout_id
    WHERE g.node_id = n.id AND other.patch = r.patch)
ORDER BY n.id, r.patch, r.created_at DESC;

ANALYZE grants;

-- A rollout still counts its pruned members as patched. Those that hold a grant get their rows back, or they
-- would join again and be counted twice. Each takes a rank, and a place in a wave's count, that has no row.
WITH pruned AS MATERIALIZED (
  SELECT g.node_id, g.rollout_id, n.kernel, n.labels,
    row_number() OVER (PARTITION BY g.rollout_id, n.kernel ORDER BY n.enrolled_at, n.id) AS nth_of_kernel,
    row_number() OVER (PARTITION BY g.rollout_id ORDER BY n.enrolled_at, n.id) AS nth
  FROM grants g
  JOIN nodes n ON n.id = g.node_id
  WHERE NOT EXISTS (SELECT FROM rollout_nodes m WHERE m.node_id = g.node_id AND m.rollout_id = g.rollout_id)
), counted AS (
  SELECT r.id AS rollout_id, w.wave, k.kernel, k.states
  FROM rollouts r, jsonb_array_elements(r.ledger) WITH ORDINALITY AS w(kernels, wave),
    jsonb_each(nullif(w.kernels, 'null')) AS k(kernel, states)
  WHERE r.id IN (SELECT rollout_id FROM pruned)
), kept AS MATERIALIZED (
  SELECT m.rollout_id, m.wave, n.kernel, count(*) AS members
  FROM rollout_nodes m
  JOIN nodes n ON n.id = m.node_id
  WHERE m.state = 'patched'
  GROUP BY m.rollout_id, m.wave, n.kernel
), places AS (
  SELECT rollout_id, kernel, wave, row_number() OVER (PARTITION BY rollout_id, kernel ORDER BY wave) AS nth
  FROM counted
  LEFT JOIN kept USING (rollout_id, wave, kernel),
  generate_series(1, (states ->> 'patched')::int - coalesce(members, 0))
), ranks AS (
  SELECT rollout_id, rank, row_number() OVER (PARTITION BY rollout_id ORDER BY rank) AS nth
  FROM (
    SELECT rollout_id, generate_series(0, sum(members::int) - 1) AS rank
    FROM counted, jsonb_each_text(states) AS s(state, members)
    GROUP BY rollout_id
    EXCEPT
    SELECT rollout_id, rank FROM rollout_nodes) free
)
INSERT INTO rollout_nodes (node_id, rollout_id, rank, wave, spread, state, phase, dispatched, updated_at)
SELECT p.node_id, p.rollout_id, ranks.rank, places.wave, coalesce(p.labels ->> (r.policy #>> '{spreadBy,label}'), ''),
  'patched', 'forward', true, coalesce(r.finished_at, r.created_at)
FROM pruned p
JOIN rollouts r ON r.id = p.rollout_id
-- Full joins cannot be nested loops, however few rows PostgreSQL expects of these.
FULL JOIN places ON (places.rollout_id, places.kernel, places.nth) = (p.rollout_id, p.kernel, p.nth_of_kernel)
FULL JOIN ranks ON (ranks.rollout_id, ranks.nth) = (p.rollout_id, p.nth)
WHERE num_nulls(p.node_id, places.wave, ranks.rank) = 0;

-- An earlier retry never reached the nodes that a rollback had passed by, and must not send them back now.
UPDATE rollouts r SET retried_at = NULL
WHERE EXISTS (
  SELECT FROM grants g
  JOIN rollout_nodes m USING (node_id, rollout_id)
  JOIN node_orders o USING (node_id)
  WHERE g.rollout_id = r.id AND g.state = 'stuck' AND m.updated_at < r.retried_at
    AND o.rollout_id IS DISTINCT FROM r.id);

-- A rollback counts these as failed once it has looked at them, so that an operator can retry.
INSERT INTO rollout_inbox (rollout_id, node_id)
SELECT g.rollout_id, g.node_id
FROM grants g
LEFT JOIN rollout_nodes m USING (node_id, rollout_id)
WHERE g.state = 'stuck' AND coalesce(m.state, '') NOT IN ('failed', 'patched');

-- The column named the rollout that owned the node. It now names the one that gave its order.
UPDATE node_orders o SET rollout_id = (
  SELECT m.rollout_id FROM rollout_nodes m WHERE m.node_id = o.node_id AND m.order_id = o.order_id LIMIT 1);

-- Each rollout looks at the nodes that are due its patch and lack it, and gives it to them under its own limits.
-- A node that runs a later cumulative patch is left out only to save that work. That patch replaces nothing,
-- though, if it is a repeat of one that came before this rollout.
WITH first_rollouts AS (
  SELECT patch, min(created_at) AS created_at FROM rollouts GROUP BY patch
), bases AS (
  SELECT n.id AS node_id, max(f.created_at) AS since
  FROM nodes n
  CROSS JOIN unnest(n.in_force) AS running(patch)
  JOIN patches p ON p.name = running.patch AND p.replace
  JOIN first_rollouts f ON f.patch = p.name
  GROUP BY n.id
)
INSERT INTO rollout_inbox (rollout_id, node_id)
SELECT r.id, n.id
FROM nodes n
LEFT JOIN bases ON bases.node_id = n.id
JOIN rollouts r ON r.created_at > coalesce(bases.since, '-infinity') AND r.patch <> ALL (n.in_force)
WHERE n.deleted_at IS NULL AND CASE
  WHEN r.state = 'aborted' THEN EXISTS (
    SELECT FROM grants g WHERE g.node_id = n.id AND g.rollout_id = r.id AND g.state = 'held')
  ELSE r.state IN ('running', 'paused', 'succeeded') AND n.labels @> r.selector
END;
