import type { ComponentChildren, VNode } from 'preact';
import type { Page } from '../../protocol/page.js';
import type { Paging, Query } from '../state/query.js';
import { Loaded } from './loaded.js';

interface TableProps<Row> {
  /** Each column's heading, and what it shows of a row. */
  columns: Record<string, (row: Row) => ComponentChildren>;
  rowKey(row: Row): string;
  empty: ComponentChildren;
}

export function Table<Row>({ columns, rowKey, empty, rows }: TableProps<Row> & { rows: Row[] }): VNode {
  if (rows.length === 0) return <>{empty}</>;
  return (
    <div class="table">
      <table>
        <thead>
          <tr>
            {Object.keys(columns).map((heading) => (
              <th scope="col">{heading}</th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map((row) => (
            <tr key={rowKey(row)}>
              {Object.entries(columns).map(([heading, cell]) => (
                <td data-heading={heading}>
                  <div>{cell(row)}</div>
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

export function Pager({ paging, next }: { paging: Paging; next: string | null }): VNode | null {
  if (paging.page === 1 && next === null) return null;
  // aria-disabled, because a disabled button would drop the keyboard's focus.
  return (
    <nav class="pager" aria-label="Pages">
      <span class="muted">Page {paging.page}</span>
      <button aria-disabled={paging.page === 1} onClick={paging.back}>
        Previous
      </button>
      <button
        aria-disabled={next === null}
        onClick={() => next !== null && next !== paging.query.cursor && paging.forward(next)}
      >
        Next
      </button>
    </nav>
  );
}

export function PagedTable<Row>({
  query,
  paging,
  ...table
}: TableProps<Row> & { query: Query<Page<Row>>; paging: Paging }): VNode {
  return (
    <Loaded query={query}>
      {({ items, next }) => (
        <>
          <Table {...table} rows={items} />
          <Pager paging={paging} next={next} />
        </>
      )}
    </Loaded>
  );
}
