import { Auto } from './auto/auto.js';
import { CommonCache } from './common-cache.js';
import { Cuckoo } from './cuckoo.js';
import { filterBytes } from './cuckoo-filter.js';
import { Heaped } from './heaped.js';
import type { Policy, PolicyHost, PolicySettings } from './policy.js';
import { PriorityExpiry } from './priority-expiry.js';
import { S3Fifo } from './s3-fifo.js';

interface PolicyKind {
  type: new (host: PolicyHost, settings: PolicySettings) => Policy;
  /** This is what it takes for each entry. */
  slotBytes: number;
  /** These are settings that shape its structures: a change means a new policy. */
  shape?: (keyof PolicySettings)[];
  /** These are settings that `tune` applies in place. */
  tuning?: (keyof PolicySettings)[];
  /** This is memory that it takes even when empty. */
  fixedBytes?: (settings: PolicySettings) => number;
}

const CATALOG = {
  'common-cache': { type: CommonCache, slotBytes: 9, shape: ['base'], tuning: ['shrink'] },
  cuckoo: {
    type: Cuckoo,
    slotBytes: 9,
    shape: ['filterSlots', 'bucketSize', 'fingerprintBits'],
    tuning: ['maxKicks'],
    fixedBytes: filterBytes,
  },
  heaped: { type: Heaped, slotBytes: 8, tuning: ['refreshOnRead'] },
  'priority-expiry': { type: PriorityExpiry, slotBytes: 12 },
  's3-fifo': { type: S3Fifo, slotBytes: 9 },
  auto: { type: Auto, slotBytes: 8 },
} satisfies Record<string, PolicyKind>;

export type PolicyName = keyof typeof CATALOG;
export const POLICY_NAMES = Object.keys(CATALOG) as PolicyName[];
/** These are the policies with fixed rules. */
export const FIXED_POLICIES = POLICY_NAMES.filter((name) => name !== 'auto');

const kindOf = (name: PolicyName): PolicyKind => CATALOG[name];

export function createPolicy(name: PolicyName, host: PolicyHost, settings: PolicySettings): Policy {
  return new (kindOf(name).type)(host, settings);
}

export function settingsOwnedBy(name: PolicyName): (keyof PolicySettings)[] {
  return [...(kindOf(name).shape ?? []), ...(kindOf(name).tuning ?? [])];
}

/** Two policies of one shape can exchange their state. Snapshots store this text. */
export function shapeOf(name: PolicyName, settings: PolicySettings): string {
  return [name, ...(kindOf(name).shape ?? []).map((setting) => settings[setting])].join(' ');
}

export function fixedBytesOf(name: PolicyName, settings: PolicySettings): number {
  return kindOf(name).fixedBytes?.(settings) ?? 0;
}

export function slotBytesOf(name: PolicyName, { fingerprintBits }: PolicySettings): number {
  // Short fingerprints need an index of their own.
  return kindOf(name).slotBytes + (name === 'cuckoo' && fingerprintBits < 32 ? 12 : 0);
}

export function defaultPolicySettings(maxEntries: number): PolicySettings {
  return {
    base: 2,
    shrink: true,
    bucketSize: 4,
    fingerprintBits: 32,
    maxKicks: 0,
    filterSlots: 2 ** Math.ceil(Math.log2(4 * maxEntries)),
    refreshOnRead: false,
  };
}
