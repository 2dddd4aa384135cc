import { type Metric, Registry } from 'prom-client';
import type { Histogram } from '../support/histogram.js';

export interface Sample {
  metricName?: string;
  labels: Record<string, string | number>;
  value: number;
}

/** A metric's samples, in the form that prom-client's own metrics give them. */
export interface Family {
  name: string;
  help: string;
  type: 'counter' | 'gauge' | 'histogram';
  values: Sample[];
}

export const METRICS_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** Formats the HELP and TYPE lines, and then a line for each sample. */
export function format(family: Family): Promise<string> {
  const registry = new Registry();
  registry.registerMetric({ name: family.name, get: async () => family } as unknown as Metric);
  return registry.getSingleMetricAsString(family.name);
}

export function samplesOf(name: string, labels: Sample['labels'], { bounds, counts, sum }: Histogram): Sample[] {
  let total = 0;
  const buckets = [...bounds, '+Inf'].map((le, bucket) => {
    total += counts[bucket];
    return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: total };
  });
  return [
    ...buckets,
    { metricName: `${name}_sum`, labels, value: sum },
    { metricName: `${name}_count`, labels, value: total },
  ];
}
