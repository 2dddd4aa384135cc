const MAX_NOTED_TAGS = 256;

/** A value on its way, from an origin or a lease holder. Whatever changes its key in the meantime wins over it. */
export class Claim {
  private overtaken = false;
  /** The value's tags are not known yet, so invalidated tags are noted for when it arrives. */
  private invalidatedTags?: Set<string>;

  overtake(): void {
    this.overtaken = true;
  }

  /** False once it has noted as many as it can. */
  noteTag(tag: string): boolean {
    this.invalidatedTags ??= new Set();
    return this.invalidatedTags.add(tag).size <= MAX_NOTED_TAGS;
  }

  mayStore(tags: readonly string[] = []): boolean {
    return !this.overtaken && !tags.some((tag) => this.invalidatedTags?.has(tag));
  }
}

/** One cache's claims, by key. */
export class Claims {
  private readonly byKey = new Map<string, Claim>();

  get(key: string): Claim | undefined {
    return this.byKey.get(key);
  }

  open(key: string, claim: Claim): void {
    this.byKey.set(key, claim);
  }

  close(key: string, claim: Claim): void {
    if (this.byKey.get(key) === claim) this.byKey.delete(key);
  }

  overtake(key: string): void {
    if (this.byKey.size === 0) return;
    const claim = this.byKey.get(key);
    this.byKey.delete(key);
    claim?.overtake();
  }

  overtakePrefix(prefix: string): void {
    for (const key of this.byKey.keys()) if (key.startsWith(prefix)) this.overtake(key);
  }

  noteTag(tag: string): void {
    for (const [key, claim] of this.byKey) if (!claim.noteTag(tag)) this.overtake(key);
  }
}
