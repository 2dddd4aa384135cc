import type { Leases } from '../caches/leases.js';
import type { Registry } from '../caches/registry.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Config } from '../config/server-settings.js';
import type { RequestTimings } from '../metrics/request-timings.js';
import type { ReadThrough } from '../origin/read-through.js';
import type { Inflight } from '../support/inflight.js';
import type { Log } from '../support/log.js';
import type { Gate } from './gate.js';

/** What the routes work with. */
export interface Services {
  readonly config: Config;
  readonly log: Log;
  readonly registry: Registry;
  readonly gate: Gate;
  readonly inflight: Inflight;
  readonly timings: RequestTimings;
  readonly leases: Leases;
  readonly readThrough: ReadThrough;
  readonly cluster?: Cluster;
  /** `leaving` still serves, but is not ready; `draining` only finishes what it has. */
  phase: 'serving' | 'leaving' | 'draining';
}
