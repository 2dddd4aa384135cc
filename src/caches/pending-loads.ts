const MAX_NOTED_TAGS = 65_536;

/** A value on its way, from an origin or a lease holder. Whatever changes its key in the meantime wins over it. */
export class PendingLoad {
  superseded = false;
  /** How many tags had been invalidated when it was opened. */
  since = 0;

  supersede(): void {
    this.superseded = true;
  }
}

/** One cache's claims, by key. */
export class PendingLoads {
  private readonly byKey = new Map<string, PendingLoad>();
  /** A value's tags are not known until it arrives, so those invalidated meanwhile are noted, in order. */
  private readonly invalidated = new Map<string, number>();
  private invalidations = 0;
  /** Notes up to here were dropped to stay within the limit. */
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

  /** Ask while the claim is open. */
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
