import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';

interface Props<T> {
  columns: string[];
  items: T[];
  cells(item: T): ComponentChildren[];
  empty: string;
  /** How many rows to show at first. Callers put what matters at the top. */
  limit?: number;
}

const MORE = 200;

export function Table<T>({ columns, items, cells, empty, limit = 10 }: Props<T>): VNode {
  const [shown, setShown] = useState(limit);
  if (items.length === 0) return <p class="card muted">{empty}</p>;
  return (
    <div class="card flush">
      <table>
        <thead>
          <tr>
            {columns.map((name) => (
              <th key={name}>{name}</th>
            ))}
          </tr>
        </thead>
        <tbody>
          {items.slice(0, shown).map((item, row) => (
            <tr key={row}>
              {cells(item).map((cell, column) => (
                <td key={columns[column]}>{cell}</td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      {items.length > shown && (
        <button type="button" onClick={() => setShown(shown + MORE)}>
          Show {Math.min(MORE, items.length - shown)} more
        </button>
      )}
    </div>
  );
}
