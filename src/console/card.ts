import type { Description } from '../caches/description.js';
import { causesIn, removalsIn, type Surroundings } from './causes.js';
import { element, facts } from './dom.js';
import { bytes, count, percent } from './format.js';
import { HitChart } from './hit-chart.js';
import type { Bar } from './pictures.js';
import { figure, pictureOf } from './pictures.js';

/** Returns how much of each of its limits a cache uses. */
export function limitsOf({ entries, bytes: held, settings, shards = 1 }: Description): Bar[] {
  const bar = (label: string, used: number, limit: number | undefined, show: typeof count) =>
    limit === undefined
      ? []
      : [{ label, filled: Math.min(1, used / limit / shards), text: `${show(used)} / ${show(limit * shards)}` }];
  return [...bar('entries', entries, settings.maxEntries, count), ...bar('bytes', held, settings.maxBytes, bytes)];
}

/** One cache at a glance. It is updated in place, so that keyboard focus stays where it is. */
export class Card {
  readonly box: HTMLElement;
  readonly chart = new HitChart();
  private readonly badge = element('span', 'badge');
  private readonly facts = element('dl');
  private readonly causes = element('ul', 'causes');
  private readonly removals = element('p', 'muted');
  private readonly fullness = element('div');
  private readonly picture = element('div');

  constructor(name: string) {
    const link = element('a', '', name);
    link.href = `#/${name}`;
    const title = element('div', 'title', element('h2', '', link), this.badge);
    this.box = element(
      'article',
      'panel',
      title,
      this.facts,
      this.causes,
      this.fullness,
      this.chart.box,
      this.removals,
      this.picture,
    );
  }

  update(cache: Description, surroundings: Surroundings): void {
    this.chart.add(cache);
    const { hitRatio, readRate } = this.chart;
    this.causes.replaceChildren(...causesIn(cache, surroundings).map((cause) => element('li', '', cause)));
    this.removals.textContent = removalsIn(cache);
    const { storage, protocol } = cache.settings;
    this.badge.textContent = [cache.policy, storage === 'disk' && 'on disk', protocol].filter(Boolean).join(' · ');
    this.facts.replaceChildren(
      ...facts([
        ['Hit ratio', hitRatio === undefined ? 'no reads' : percent(hitRatio)],
        ['Reads/s', count(readRate)],
        ['Entries', count(cache.entries)],
        ['Memory', bytes(cache.memoryBytes)],
        ['Evictions', count(cache.evictions)],
      ]),
    );
    const differing = Object.keys(cache.differingSettings ?? {}).join(', ');
    const warning = element('p', 'error', differing && `The servers disagree about ${differing}.`);
    this.fullness.replaceChildren(figure('How full', limitsOf(cache)), warning);
    this.picture.replaceChildren(pictureOf(cache.occupancy));
  }
}
