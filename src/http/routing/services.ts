import type { RegistryConfig } from '../../caches/definitions.js';
import type { Leases } from '../../caches/leases.js';
import type { Registry } from '../../caches/registry.js';
import type { GivenSettings, ProtocolName } from '../../caches/settings.js';
import type { Cluster, ClusterSettings } from '../../cluster/cluster.js';
import type { RequestTimings } from '../../metrics/request-timings.js';
import type { ReadThrough } from '../../origin/read-through.js';
import type { Log } from '../../support/log.js';
import type { Gate } from '../access/gate.js';
import type { AccessSettings } from '../access/settings.js';
import type { TransportSettings } from '../transport/settings.js';
import type { Transport } from '../transport/transport.js';
import type { Protocol } from './protocol.js';

/** This is what the parts of the server need of its configuration. */
export interface AppSettings extends Omit<TransportSettings, 'peers'>, AccessSettings, ClusterSettings, RegistryConfig {
  maxBatchBytes: number;
  dataDir?: string;
  logLevel: 'debug' | 'info' | 'warn' | 'error' | 'silent';
  accessLog: boolean;
  caches: Record<string, GivenSettings>;
  /** These caches exist at the start, but a definition made over the API replaces one. */
  starterCaches: Record<string, GivenSettings>;
}

/** This is what the routes work with. */
export interface Services {
  readonly config: AppSettings;
  readonly log: Log;
  readonly registry: Registry;
  readonly gate: Gate;
  readonly transport: Transport;
  readonly timings: RequestTimings;
  readonly leases: Leases;
  readonly readThrough: ReadThrough;
  readonly protocols: Record<ProtocolName, Protocol<never>>;
  readonly cluster?: Cluster;
}
