const MAX_NOTED_TAGS = 65_536;

/**
 * A load in progress, from an origin or a lease holder. If the key is written or deleted before the load ends, the
 * loaded value is discarded.
 */
export class PendingLoad {
  superseded = false;
  /** This is how many tags had been invalidated when the load began. */
  since = 0;

  supersede(): void {
    this.superseded = true;
  }
}

/** Holds one cache's pending loads, by key. */
export class PendingLoads {
  private readonly byKey = new Map<string, PendingLoad>();
  /**
   * A value's tags are not known until it arrives, so the tags that are invalidated meanwhile are recorded in order.
   */
  private readonly invalidated = new Map<string, number>();
  private invalidations = 0;
  /** The records of invalidated tags up to this number were dropped to stay within the limit. */
  private forgotten = 0;

  get(key: string): PendingLoad | undefined {
    return this.byKey.get(key);
  }

  open(key: string, pending: PendingLoad): void {
    pending.since = this.invalidations;
    this.byKey.set(key, pending);
  }

  close(key: string, pending: PendingLoad): void {
    if (this.byKey.get(key) === pending) this.byKey.delete(key);
    if (this.byKey.size === 0 && this.invalidated.size > 0) this.invalidated.clear();
  }

  /** Call this before the pending load is closed. */
  mayStore(pending: PendingLoad, tags: readonly string[] = []): boolean {
    return !pending.superseded && tags.every((tag) => (this.invalidated.get(tag) ?? this.forgotten) <= pending.since);
  }

  sawInvalidation(pending: PendingLoad): boolean {
    return this.invalidations > pending.since;
  }

  supersede(key: string): void {
    if (this.byKey.size === 0) return;
    const pending = this.byKey.get(key);
    this.byKey.delete(key);
    pending?.supersede();
  }

  supersedeAll(matches = (_key: string) => true): void {
    for (const key of this.byKey.keys()) if (matches(key)) this.supersede(key);
  }

  noteTag(tag: string): void {
    if (this.byKey.size === 0) return;
    this.invalidated.delete(tag);
    this.invalidated.set(tag, ++this.invalidations);
    if (this.invalidated.size <= MAX_NOTED_TAGS) return;
    for (const [oldest, at] of this.invalidated) {
      if (this.invalidated.size <= MAX_NOTED_TAGS / 2) break;
      this.invalidated.delete(oldest);
      this.forgotten = at;
    }
  }
}
