import { type Fact, parseWhere, type Requirement } from '../../protocol/where.js';
import { allOf, type Sql, sql } from '../db/sql.js';

const COLUMNS: Record<Fact, Sql> = {
  name: sql`n.name`,
  release: sql`n.release`,
  arch: sql`n.arch`,
  kernel: sql`n.kernel`,
};

function toLike(pattern: string): string {
  return pattern.replaceAll(/[\\%_]/g, '\\$&').replaceAll('*', '%');
}

/** Null, like false, if the node lacks the label. */
function finds(requirement: Requirement): Sql {
  if ('fact' in requirement)
    return sql`${COLUMNS[requirement.fact]} LIKE ANY (${requirement.patterns.map(toLike)}::text[])`;
  const value = sql`n.labels ->> ${requirement.label}::text`;
  return requirement.values ? sql`${value} = ANY (${requirement.values}::text[])` : sql`${value} IS NOT NULL`;
}

/** Whether the node `n` meets a `where`. `meetsWhere` in protocol/target.ts says the same for the planner. */
export function meetingWhere(where: string): Sql {
  return allOf(
    ...parseWhere(where).map((requirement) =>
      requirement.negated ? sql`(${finds(requirement)}) IS NOT TRUE` : finds(requirement),
    ),
  );
}
