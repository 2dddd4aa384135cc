// The parts of the API's answers that the console reads.

export interface Occupancy {
  levels?: { level: number; entries: number; capacity: number }[];
  filterLoad?: number;
  entriesByCopies?: { copies: number; entries: number }[];
  ageDecilesSeconds?: number[];
  oldestAgeSeconds?: number;
  priorities?: { priority: number; entries: number }[];
  distinctPriorities?: number;
  queues?: { queue: string; entries: number }[];
}

export interface Cache {
  name: string;
  policy: string;
  activePolicy: string;
  settings: Record<string, string | number | boolean>;
  entries: number;
  memoryBytes: number;
  hits: number;
  misses: number;
  hitRatio: number;
  evictions: number;
  occupancy: Occupancy;
}

export interface Advice {
  requests: number;
  estimates: { policy: string; size: number; scale: number; hitRatio: number }[];
  best: string | null;
  detail?: string;
}

export interface KeyInfo {
  key: string;
  bytes: number;
  ttl?: number;
  level?: number;
  priority?: number;
  tags?: string[];
}

export interface BatchResult {
  status: number;
  value?: string;
  base64?: string;
  contentType?: string;
  contentEncoding?: string;
  etag?: string;
  ttl?: number;
  detail?: string;
}
