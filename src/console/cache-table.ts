import type { Description } from '../caches/description.js';
import { causesIn, type Surroundings } from './causes.js';
import { element, find } from './dom.js';
import { bytes, count, percent } from './format.js';

const rows = new Map<string, HTMLTableRowElement>();

/** Shows one row for each cache. The rows are updated in place, so that keyboard focus stays where it is. */
export function showTable(caches: Description[], surroundings: Surroundings): void {
  const body = find('#table tbody');
  const names = new Set(caches.map(({ name }) => name));
  for (const [name, row] of rows) if (!names.has(name) && rows.delete(name)) row.remove();
  for (const [i, cache] of caches.entries()) {
    const { name, policy, entries, memoryBytes, recent } = cache;
    const reads = recent.hits + recent.misses;
    const texts = [
      policy,
      reads === 0 ? '' : percent(recent.hits / reads),
      count(Math.round(reads / recent.seconds)),
      count(entries),
      bytes(memoryBytes),
      causesIn(cache, surroundings).join(' '),
    ];
    const link = () => Object.assign(element('a', '', name), { href: `#/${name}` });
    const row = rows.get(name) ?? element('tr', '', element('td', '', link()), ...texts.map(() => element('td')));
    rows.set(name, row);
    for (const [column, text] of texts.entries()) row.cells[column + 1].textContent = text;
    if (body.children[i] !== row) body.insertBefore(row, body.children[i] ?? null);
  }
}
