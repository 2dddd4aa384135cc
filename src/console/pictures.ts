import type { Occupancy } from '../policies/policy.js';
import { element } from './dom.js';
import { count, percent, seconds } from './format.js';

const MAX_BARS = 10;

export interface Bar {
  label: string;
  /** From 0 to 1. */
  filled: number;
  text: string;
  /** From 0 to 1; all the width if left out. */
  width?: number;
}

export function figure(caption: string, bars: Bar[], className = ''): HTMLElement {
  const cells = bars.flatMap(({ label, filled, text, width = 1 }) => {
    const fill = element('div', 'fill');
    const track = element('div', 'track', fill);
    fill.style.width = percent(filled);
    track.style.width = percent(width);
    return [element('span', 'label', label), element('div', '', track), element('span', '', text)];
  });
  const body = bars.length === 0 ? element('p', 'muted', 'Empty.') : element('div', `bars ${className}`, ...cells);
  return element('figure', '', element('figcaption', '', caption), body);
}

function barsOf(rows: [label: string, value: number][], show = count): Bar[] {
  const most = Math.max(...rows.map(([, value]) => value)) || 1;
  return rows.map(([label, value]) => ({ label, filled: value / most, text: show(value) }));
}

function learnedBy(bands: NonNullable<Occupancy['entriesByReads']>, keepsLoop: boolean, ghosts?: number): HTMLElement {
  const bars = bands.map(({ reads, entries, readAgain, unread }, i): Bar => {
    const last = (bands[i + 1]?.reads ?? Infinity) - 1;
    const times = last === reads ? `${reads}` : last === Infinity ? `${reads}+` : `${reads}–${last}`;
    const share = readAgain / (readAgain + unread);
    return {
      label: `used ${times}×`,
      filled: share || 0,
      text: `${Number.isNaN(share) ? '?' : percent(share)} · ${count(entries)} held`,
    };
  });
  const isLooping = keepsLoop && (ghosts ?? 0) > 0;
  return figure(
    `Learned: how often a key is read again${isLooping ? '. It is holding on to part of a loop' : ''}`,
    bars,
  );
}

/** Returns what the policy holds, as a picture. */
export function pictureOf(occupancy: Occupancy): HTMLElement {
  const { levels, filterLoad, entriesByCopies = [], ageDecilesSeconds, priorities, queues = [] } = occupancy;
  if (occupancy.entriesByReads !== undefined)
    return learnedBy(occupancy.entriesByReads, occupancy.rule === 'loop', occupancy.ghosts);
  if (levels !== undefined) {
    const bars = levels.map(({ level, entries, capacity }) => ({
      label: `level ${level}`,
      filled: entries / capacity,
      width: (level + 1) / levels.length,
      text: `${count(entries)} / ${count(capacity)}`,
    }));
    return figure('Pyramid: the most used entries are on top', bars, 'pyramid');
  }
  if (filterLoad !== undefined) {
    const copies = barsOf(
      entriesByCopies
        .slice(0, MAX_BARS)
        .map((row) => [`${row.copies} ${row.copies === 1 ? 'copy' : 'copies'}`, row.entries]),
    );
    return figure('Filter load, and entries by remembered accesses', [
      { label: 'filter', filled: filterLoad, text: percent(filterLoad) },
      ...copies,
    ]);
  }
  if (ageDecilesSeconds !== undefined) {
    const ages = ageDecilesSeconds
      .slice(1)
      .map((age, i): [string, number] => (i === 9 ? ['all', occupancy.oldestAgeSeconds ?? age] : [`${i + 1}0%`, age]));
    return figure('Ages: this share of entries is no older than', barsOf(ages, seconds));
  }
  if (priorities !== undefined) {
    const shown = priorities.slice(0, MAX_BARS);
    const distinct = occupancy.distinctPriorities ?? 0;
    const caption = `Entries by priority: the lowest goes first${distinct > shown.length ? ` (${shown.length} of ${count(distinct)})` : ''}`;
    return figure(caption, barsOf(shown.map(({ priority, entries }) => [`priority ${priority}`, entries])));
  }
  return figure(
    'Queues: new keys start in the small one',
    barsOf(queues.map(({ queue, entries }) => [queue, entries])),
  );
}
