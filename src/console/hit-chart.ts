import type UPlot from 'uplot';
import type { Description } from '../caches/description.js';
import { element } from './dom.js';

declare const uPlot: typeof UPlot;

const WINDOW_SECONDS = 60;
const MIN_READS = 50;
const HEIGHT = 110;
const colour = (name: string) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

/** Plots the hit ratio and the rate of reads between one look at a cache and the next. It is drawn only while on screen. */
export class HitChart {
  readonly box = element('div', 'chart');
  /** Reads a second, as of the last look. */
  readRate = 0;
  /** The hit ratio since the last look, or in the last minute if there have been too few reads since. */
  hitRatio?: number;
  private readonly readRates: number[] = [];
  private readonly times: number[] = [];
  private readonly rates: (number | null)[] = [];
  private last?: { at: number; hits: number; misses: number };
  private plot?: UPlot;
  private visible = false;
  private readonly observer = new IntersectionObserver((changes) => {
    this.visible = changes[changes.length - 1].isIntersecting;
    this.draw();
  });

  constructor() {
    this.box.role = 'img';
    this.observer.observe(this.box);
  }

  add({ hits, misses, recent }: Description): void {
    const { last, times, rates } = this;
    const at = Date.now() / 1000;
    // An extra poll straight after an action says nothing about the rate.
    if (last !== undefined && at - last.at < 0.5) return;
    this.last = { at, hits, misses };
    // The counters start again with the server.
    const reads = last === undefined || hits < last.hits ? 0 : Math.max(0, hits + misses - last.hits - last.misses);
    const rate = last === undefined || reads === 0 ? null : (100 * (hits - last.hits)) / reads;
    const recentReads = recent.hits + recent.misses;
    this.readRate = Math.round(last === undefined ? recentReads / recent.seconds : reads / (at - last.at));
    this.hitRatio = recentReads === 0 ? undefined : recent.hits / recentReads;
    if (rate !== null && reads >= MIN_READS) this.hitRatio = rate / 100;
    this.readRates.push(this.readRate);
    times.push(at);
    rates.push(rate);
    while (times[0] < at - WINDOW_SECONDS) {
      times.shift();
      rates.shift();
      this.readRates.shift();
    }
    this.box.ariaLabel = rate === null ? 'Hit rate: no reads just now' : `Hit rate: ${rate.toFixed(0)}% just now`;
    this.draw();
  }

  destroy(): void {
    this.observer.disconnect();
    this.plot?.destroy();
  }

  private draw(): void {
    if (!this.visible) return;
    const size = { width: this.box.clientWidth, height: HEIGHT };
    const now = this.times[this.times.length - 1];
    const axis = { stroke: colour('--muted'), grid: { stroke: colour('--line'), width: 1 }, ticks: { show: false } };
    this.plot ??= new uPlot(
      {
        ...size,
        legend: { show: false },
        cursor: { show: false },
        padding: [8, 0, 0, 0],
        scales: {
          x: { time: false, range: [-WINDOW_SECONDS, 0] },
          y: { range: [0, 100] },
          reads: { range: (_plot, _least, most) => [0, Math.max(2, most)] },
        },
        axes: [
          { ...axis, size: 24, splits: [-60, -30, 0], values: () => ['60 s ago', '30 s ago', 'now'] },
          { ...axis, size: 44, splits: [0, 50, 100], values: () => ['0%', '50%', '100%'] },
          {
            ...axis,
            scale: 'reads',
            side: 1,
            size: 56,
            grid: { show: false },
            splits: (_plot, _axis, _least, most) => [0, most],
            values: (_plot, rates) => rates.map((rate) => `${rate.toLocaleString('en', { notation: 'compact' })}/s`),
          },
        ],
        series: [
          {},
          { stroke: colour('--accent'), fill: '#14b8a626', width: 2, points: { size: 3 } },
          { scale: 'reads', stroke: colour('--muted'), dash: [4, 3], points: { show: false } },
        ],
      },
      [[], [], []],
      this.box,
    );
    if (this.plot.width !== size.width) this.plot.setSize(size);
    this.plot.setData([this.times.map((time) => time - now), this.rates, this.readRates]);
  }
}
