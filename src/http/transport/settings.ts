/** Durations are in seconds. */
export interface TransportSettings {
  /** Whether entries and batches may skip Fastify. */
  lane: boolean;
  /** A server with peers is taken to be behind a balancer. */
  peers: unknown[];
  maxInflightBytes: number;
  maxConnections: number;
  keepAliveTimeout: number;
  stallTimeout: number;
  requestTimeout?: number;
  shutdownDelay: number;
  shutdownTimeout: number;
  tls?: { cert: string; key: string };
}

export const milliseconds = (seconds: number): number => Math.ceil(seconds * 1000);
