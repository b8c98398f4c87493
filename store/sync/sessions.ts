import type { Database } from '../db/database.js';
import { selectRows, type Sql, sql, uuids } from '../db/sql.js';
import { IN_TRANSITION } from '../nodes/facts.js';

/** What an API must know of a node to answer a sync without the database. */
export interface SessionRow {
  id: string;
  hash: string;
  instance: string;
  epoch: number;
  seq: number;
  conflict: boolean;
  generation: number;
  watched: boolean;
  inTransition: boolean;
}

function sessionsWhere(db: Database, where: Sql): Promise<SessionRow[]> {
  return selectRows(
    db.prisma,
    sql`SELECT n.id, n.credential_hash AS hash, n.instance, n.epoch, n.seq, o.generation, o.watched,
               n.conflict IS NOT NULL AS conflict, ${IN_TRANSITION} AS "inTransition"
        FROM nodes n
        JOIN node_orders o ON o.node_id = n.id
        WHERE ${where} AND n.deleted_at IS NULL`,
  );
}

export function sessionsByHash(db: Database, hashes: string[]): Promise<SessionRow[]> {
  return sessionsWhere(db, sql`n.credential_hash = ANY (${`{${hashes.join(',')}}`}::text::text[])`);
}

export function sessionsById(db: Database, ids: string[]): Promise<SessionRow[]> {
  return sessionsWhere(db, sql`n.id = ANY (${uuids(ids)})`);
}
