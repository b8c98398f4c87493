-- AlterTable
ALTER TABLE "nodes" ADD COLUMN     "overrides" JSONB NOT NULL DEFAULT '[]';

-- CreateTable
CREATE TABLE "stack_changes" (
    "id" BIGSERIAL NOT NULL,
    "node_id" UUID NOT NULL,
    "at" TIMESTAMPTZ(3) NOT NULL,
    "rebooted" BOOLEAN NOT NULL,
    "rollout_id" UUID,
    "before" JSONB NOT NULL,
    "after" JSONB NOT NULL,

    CONSTRAINT "stack_changes_pkey" PRIMARY KEY ("id")
);
-- An agent reports only what changes, so the overrides that nodes have already are worked out from their stored
-- reports. planner/stack/overrides.ts has the rule.
WITH loaded AS (
  SELECT n.id, p.position, p.patch->>'name' AS name, coalesce(p.patch->>'name' = ANY (n.in_force), false) AS in_force,
    ARRAY(
      SELECT concat(o->>'name', ':', f->>'name', CASE WHEN (f->>'sympos')::numeric > 1 THEN concat(',', f->>'sympos') END)
      FROM json_array_elements(p.patch->'objects') o, json_array_elements(o->'funcs') f) AS functions
  FROM nodes n
  JOIN node_reports r ON r.node_id = n.id,
  json_array_elements(r.report->'patches') WITH ORDINALITY AS p(patch, position)
  WHERE cardinality(n.in_force) > 0 AND json_array_length(r.brief->'patches') > cardinality(n.in_force)
), overriding AS (
  SELECT top.id, top.position, top.name, count(DISTINCT beneath.position) AS patches_beneath,
    array_agg(DISTINCT f) FILTER (WHERE beneath.functions = '{}' OR f = ANY (beneath.functions)) AS functions
  FROM loaded top
  JOIN loaded beneath ON beneath.id = top.id AND beneath.in_force AND beneath.position < top.position,
  unnest(top.functions) f
  WHERE NOT top.in_force
  GROUP BY 1, 2, 3
)
UPDATE nodes n SET overrides = found.overrides
FROM (
  SELECT id, jsonb_agg(
    jsonb_build_object('by', name, 'over', patches_beneath, 'functions', functions) ORDER BY position) AS overrides
  FROM overriding
  WHERE functions IS NOT NULL
  GROUP BY id) found
WHERE n.id = found.id;
