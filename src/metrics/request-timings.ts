import { Histogram } from '../support/histogram.js';
import type { Family, Sample } from './family.js';
import { samplesOf } from './family.js';

const BOUNDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10];
const METHODS = ['GET', 'PUT', 'HEAD', 'DELETE', 'POST', 'other'];
export const UNMATCHED = 'unmatched';

/** One route's histograms. */
export class RouteTimings {
  readonly series = new Map<number, Histogram>();

  observe(method: string | undefined, status: number, seconds: number): void {
    this.seriesFor(method, status).observe(seconds);
  }

  seriesFor(method: string | undefined, status: number): Histogram {
    let methodIndex = 0;
    while (methodIndex < METHODS.length - 1 && METHODS[methodIndex] !== method) methodIndex++;
    const id = methodIndex * 1000 + status;
    let counts = this.series.get(id);
    if (counts === undefined) {
      counts = new Histogram(BOUNDS);
      this.series.set(id, counts);
    }
    return counts;
  }
}

/** Request durations. */
export class RequestTimings {
  private readonly routes = new Map<string, RouteTimings>();

  constructor() {
    // This series exists from the start, so that neither a stray URL nor the scrape itself adds one.
    this.of(UNMATCHED).seriesFor('GET', 404);
    this.of('/metrics').seriesFor('GET', 200);
  }

  /** `route` is a registered pattern, never a raw path. */
  of(route: string): RouteTimings {
    const timings = this.routes.get(route) ?? new RouteTimings();
    this.routes.set(route, timings);
    return timings;
  }

  family(): Family {
    const name = 'larder_http_request_duration_seconds';
    const values: Sample[] = [];
    for (const [route, { series }] of this.routes) {
      for (const [id, counts] of series) {
        const labels = { route, method: METHODS[Math.floor(id / 1000)], status: id % 1000 };
        values.push(...samplesOf(name, labels, counts));
      }
    }
    return { name, help: 'Time from the headers of a request to the start of its answer.', type: 'histogram', values };
  }
}
