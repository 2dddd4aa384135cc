import type { TopKey } from '../caches/top.js';
import { call } from './api.js';
import { element, find } from './dom.js';
import { bytes, count } from './format.js';

/** The largest keys take a walk over the cache to find, so they are not asked for every second. */
const REFRESH_MS = 10_000;
let shown = { ns: '', at: 0 };

export async function showTop(ns: string): Promise<void> {
  const isDue = ns !== shown.ns || Date.now() - shown.at > REFRESH_MS;
  if (isDue) shown = { ns, at: Date.now() };
  for (const by of isDue ? (['reads', 'bytes'] as const) : (['reads'] as const)) {
    const { keys } = await call<{ keys: TopKey[] }>('GET', 'top', { ns, by, limit: '5' });
    const rowOf = ({ key, [by]: amount = 0 }: TopKey) =>
      element(
        'tr',
        '',
        element('td', '', (by === 'reads' ? count : bytes)(amount)),
        element('td', '', element('bdi', '', key)),
      );
    if (ns === shown.ns) find(`#top-${by}`).replaceChildren(...keys.map(rowOf));
  }
}
