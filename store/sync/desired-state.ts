import type { Desired, DesiredPatch, NodeAction, Order, OrderTerms } from '../../protocol/desired.js';
import type { KernelKind } from '../../protocol/kernel-kind.js';
import { LIMITS } from '../../protocol/limits.js';
import type { Database } from '../db/database.js';
import { contentsOf, findPatches, type PatchWithBuilds, toBuild } from '../patches/patches.js';
import { selectRows, sql, uuids } from '../db/sql.js';

const MODULE_NAME_LENGTH = 55;
const WITHDRAWN_LISTED = 1000;

interface Kernel {
  release: string;
  arch: string;
}

interface Row extends Kernel {
  id: string;
  kernel: KernelKind;
  generation: number;
  order: (Pick<Order, 'id' | 'mode'> & Kernel & { patches: string[]; terms: OrderTerms }) | null;
  action: NodeAction | null;
  forecasts: { id: string; patch: string; replaceForeign: boolean }[] | null;
}

/** A node can keep a patch that the database lacks, and fails its order if it would have to load it. */
function desiredPatch(
  name: string,
  patch: PatchWithBuilds | undefined,
  kind: KernelKind,
  kernel: Kernel,
): DesiredPatch {
  const bare = { name, module: name.replace(/\W/g, '_').slice(0, MODULE_NAME_LENGTH), build: null };
  if (!patch) return { ...bare, replace: false, objects: null, states: [] };
  const { replace } = patch;
  const { objects, states } = contentsOf(patch);
  const row = patch.builds.find(({ release, arch }) => release === kernel.release && arch === kernel.arch);
  if (kind === 'in-process' || !row) return { ...bare, replace, objects, states: states ?? [] };
  const { module, sha256, size, vermagic, moduleSigned, signatures, ...own } = toBuild(row);
  // What the module says of itself counts for more than what its patch declares.
  return {
    name,
    module,
    replace: own.replace ?? replace,
    objects: own.objects ?? objects,
    states: own.states ?? states ?? [],
    build: { sha256, size, vermagic, moduleSigned, signatures },
  };
}

/** The desired state of each node, or null for one that is gone. */
export async function desiredStates(db: Database, ids: string[]): Promise<(Desired | null)[]> {
  const rows = await selectRows<Row>(
    db.prisma,
    sql`SELECT n.id, n.kernel, n.release, n.arch, o.generation, o.action,
          -- A database that was restored from a backup must not send a node back to an older order.
          CASE WHEN o.order_id >= n.accepted_order THEN json_build_object('id', o.order_id, 'mode', o.mode, 'release', o.release,
            'arch', o.arch, 'patches', o.patches, 'terms', o.terms) END AS "order",
          (SELECT json_agg(f) FROM (
            SELECT p.id, p.patch, p.replace_foreign AS "replaceForeign"
            FROM preflight_nodes asked JOIN preflights p ON p.id = asked.preflight_id
            WHERE asked.node_id = n.id AND asked.verdict IS NULL AND p.deadline > now()
            ORDER BY p.created_at LIMIT ${LIMITS.forecasts}) f) AS forecasts
        FROM nodes n JOIN node_orders o ON o.node_id = n.id WHERE n.id = ANY (${uuids(ids)})`,
  );
  const names = new Set(
    rows.flatMap((row) => [...(row.order?.patches ?? []), ...(row.forecasts ?? []).map((f) => f.patch)]),
  );
  // Read after the generations, so that a withdrawal that bumped one is in the list.
  const [patches, withdrawnRows] = await Promise.all([
    findPatches(db.prisma, [...names]),
    db.prisma.patch.findMany({
      where: { withdrawnAt: { not: null } },
      select: { name: true },
      orderBy: { withdrawnAt: 'desc' },
      take: WITHDRAWN_LISTED,
    }),
  ]);
  const withdrawn = withdrawnRows.map(({ name }) => name);
  const described = (name: string, kind: KernelKind, kernel: Kernel): DesiredPatch =>
    desiredPatch(
      name,
      patches.find((patch) => patch.name === name),
      kind,
      kernel,
    );

  const states = new Map<string, Desired>();
  for (const row of rows) {
    const { id, kernel, generation, action } = row;
    let order: Order | null = null;
    if (row.order) {
      const { terms, patches: wanted, ...head } = row.order;
      order = { ...head, ...terms, patches: wanted.map((name) => described(name, kernel, head)) };
    }
    const forecasts = (row.forecasts ?? []).map((asked) => ({
      ...asked,
      patch: described(asked.patch, kernel, row),
    }));
    states.set(id, { generation, order, withdrawn, action, forecasts });
  }
  return ids.map((id) => states.get(id) ?? null);
}
