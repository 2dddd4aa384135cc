import type { Description } from '../caches/description.js';
import { showTable } from './cache-table.js';
import { Card, limitsOf } from './card.js';
import type { Surroundings } from './causes.js';
import { field, find } from './dom.js';
import { bytes, count } from './format.js';

const PAGE = 12;
const ORDERS: Record<string, (cache: Description) => number> = {
  created: () => 0,
  memory: (cache) => -cache.memoryBytes,
  entries: (cache) => -cache.entries,
  fullness: (cache) => -Math.max(...limitsOf(cache).map(({ filled }) => filled)),
  reads: ({ recent }) => -recent.hits - recent.misses,
  hitRatio: ({ recent: { hits, misses } }) => (hits + misses === 0 ? Infinity : hits / (hits + misses)),
  evictions: (cache) => -cache.evictions,
};
const controls = find<HTMLFormElement>('#arrange');
const cards = new Map<string, Card>();
let shown: Parameters<typeof showCards> = [{ caches: [], isDiskFull: false }, ''];
/**
 * The caches are sorted only when the user asks or a cache comes or goes, so that cards do not move under the pointer.
 */
let ranking: string[] = [];
let page = 0;

export const isKnown = (name: string): boolean => ranking.includes(name);

export function setUpOverview(): void {
  const turnTo = (next: number) => {
    page = next;
    showCards(...shown);
  };
  controls.addEventListener('submit', (event) => event.preventDefault());
  controls.addEventListener('input', () => {
    ranking = [];
    turnTo(0);
  });
  find('#previous').addEventListener('click', () => turnTo(page - 1));
  find('#next').addEventListener('click', () => turnTo(page + 1));
}

/** Shows a page of cards, a table of all the caches, or the chosen cache alone. */
export function showCards(surroundings: Surroundings, chosen: string): void {
  shown = [surroundings, chosen];
  const { caches } = surroundings;
  const byName = new Map(caches.map((cache) => [cache.name, cache]));
  if (ranking.length !== caches.length || ranking.some((name) => !byName.has(name))) ranking = rank(caches);
  const wanted = field(controls, 'filter').value.trim().toLowerCase();
  const matching = ranking.filter((name) => `${name} ${byName.get(name)?.policy}`.toLowerCase().includes(wanted));
  page = Math.max(0, Math.min(page, Math.ceil(matching.length / PAGE) - 1));
  const names =
    chosen === '' ? matching.slice(page * PAGE, (page + 1) * PAGE) : ranking.filter((name) => name === chosen);
  const isTable = chosen === '' && field(controls, 'view').value === 'table';
  const described = (list: string[]) => list.map((name) => byName.get(name) as Description);
  place(isTable ? [] : described(names), surroundings);
  showTable(isTable ? described(matching) : [], surroundings);
  find('#table').hidden = !isTable;

  controls.hidden = chosen !== '' || caches.length === 0;
  const range = isTable
    ? `${matching.length} shown`
    : `${page * PAGE + 1} to ${page * PAGE + names.length} of ${matching.length}`;
  find('#range').textContent = matching.length === 0 ? 'No cache matches.' : range;
  for (const [id, isLast] of [
    ['#previous', page === 0],
    ['#next', (page + 1) * PAGE >= matching.length],
  ] as const)
    Object.assign(find(id), { hidden: isTable || matching.length <= PAGE, ariaDisabled: `${isLast}` });
  const total = (amount: 'entries' | 'memoryBytes') => caches.reduce((sum, cache) => sum + cache[amount], 0);
  const size = `${count(total('entries'))} entries, ${bytes(total('memoryBytes'))} of memory`;
  find('#totals').textContent = `${caches.length} ${caches.length === 1 ? 'cache' : 'caches'}, ${size}`;
}

function rank(caches: Description[]): string[] {
  const order = field(controls, 'order').value;
  const compare = (a: Description, b: Description) =>
    order === 'name' ? a.name.localeCompare(b.name, 'en', { numeric: true }) : ORDERS[order](a) - ORDERS[order](b) || 0;
  return caches.toSorted(compare).map(({ name }) => name);
}

function place(caches: Description[], surroundings: Surroundings): void {
  for (const [name, card] of cards) {
    if (caches.some((cache) => cache.name === name)) continue;
    card.chart.destroy();
    card.box.remove();
    cards.delete(name);
  }
  const holder = find('#cards');
  for (const [i, cache] of caches.entries()) {
    const card = cards.get(cache.name) ?? new Card(cache.name);
    cards.set(cache.name, card);
    if (holder.children[i] !== card.box) holder.insertBefore(card.box, holder.children[i] ?? null);
    card.update(cache, surroundings);
  }
}
