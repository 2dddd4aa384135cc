/** What was computed up to `revalidatedAt` is stale, and is expired from `expiresAt` on. Times are Unix milliseconds. */
export interface Revalidation {
  revalidatedAt: number;
  /** JSON turns Infinity into null. */
  expiresAt: number | null;
}

/** The state of one tag. An entry is valid only while each of its tags has the version that the entry was stored with. */
export interface TagRecord extends Revalidation {
  version: string;
  /** Earlier revalidations have expired what was computed up to this time. */
  expiredUpTo?: number;
}

const expiryOf = ({ expiresAt }: Revalidation) => expiresAt ?? Infinity;

export const expiresAtOnce = (revalidation: Revalidation): boolean =>
  expiryOf(revalidation) <= revalidation.revalidatedAt;

/** Joins two revalidations into one that serves nothing for longer than either would. */
export function join(a: Revalidation, b: Revalidation): Revalidation {
  return { revalidatedAt: Math.max(a.revalidatedAt, b.revalidatedAt), expiresAt: Math.min(expiryOf(a), expiryOf(b)) };
}

export function recordAfter(old: TagRecord | undefined, change: Revalidation, now: number): TagRecord {
  // A new version ends every stored entry, whatever the clocks of the instances say.
  const version = old === undefined || expiresAtOnce(change) ? crypto.randomUUID() : old.version;
  if (old === undefined) return { ...change, version };
  if (expiryOf(old) > now) return { ...join(old, change), version, expiredUpTo: old.expiredUpTo };
  return { ...change, version, expiredUpTo: Math.max(old.revalidatedAt, old.expiredUpTo ?? 0) };
}

export function stateOf(record: TagRecord, computedAt: number, now: number): 'fresh' | 'stale' | 'expired' {
  if (computedAt <= (record.expiredUpTo ?? -Infinity)) return 'expired';
  if (computedAt > record.revalidatedAt) return 'fresh';
  return expiryOf(record) <= now ? 'expired' : 'stale';
}
