import { element, facts } from './dom.js';
import { bytes, count, percent } from './format.js';
import { HitChart } from './hit-chart.js';
import { pictureOf } from './pictures.js';
import type { Cache } from './types.js';

/** One cache at a glance. It is updated in place, so that keyboard focus stays where it is. */
export class Card {
  readonly box: HTMLElement;
  readonly chart = new HitChart();
  private readonly badge = element('span', 'badge');
  private readonly facts = element('dl');
  private readonly picture = element('div');

  constructor(name: string) {
    const link = element('a', '', name);
    link.href = `#/${name}`;
    const title = element('div', 'title', element('h2', '', link), this.badge);
    this.box = element('article', 'panel', title, this.facts, this.chart.box, this.picture);
  }

  update(cache: Cache): void {
    this.chart.add(cache);
    this.badge.textContent = cache.policy === 'auto' ? `auto: ${cache.activePolicy}` : cache.policy;
    this.facts.replaceChildren(
      ...facts([
        ['Hit ratio', cache.hits + cache.misses === 0 ? 'no reads' : percent(cache.hitRatio)],
        ['Reads/s', count(this.chart.readRate)],
        ['Entries', count(cache.entries)],
        ['Memory', bytes(cache.memoryBytes)],
      ]),
    );
    this.picture.replaceChildren(pictureOf(cache.occupancy));
  }
}
