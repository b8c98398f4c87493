-- AlterTable
ALTER TABLE "rollout_nodes" DROP COLUMN "phase",
DROP COLUMN "previous";
