-- AlterTable
ALTER TABLE "rollouts" ADD COLUMN     "where_text" TEXT;

-- AlterTable
ALTER TABLE "preflights" ADD COLUMN     "where_text" TEXT;
