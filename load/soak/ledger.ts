export type Fault = 'wrong' | 'stale' | 'resurrected';

/** One key's history. It has one writer, so its versions are in order, and any number of readers. */
export class Ledger {
  private issued = 0;
  private acknowledged = 0;
  /** No version below this may be read any more, and reading one is this fault. */
  private floor = { version: 1, fault: 'wrong' as Fault };
  private expiring?: { version: number; at: number };

  constructor(
    readonly ns: string,
    readonly key: string,
  ) {}

  get path(): string {
    return `/caches/${this.ns}/${this.key}`;
  }

  /** A value that names its key, version and length all the way through. */
  valueFor(version: number, length: number): string {
    const label = `${this.path} ${version} ${length};`;
    return label.padEnd(length, label);
  }

  nextVersion(): number {
    return ++this.issued;
  }

  stored(version: number, expiresAt?: number): void {
    this.acknowledged = version;
    this.floor = { version, fault: 'stale' };
    this.expiring = expiresAt === undefined ? undefined : { version, at: expiresAt };
  }

  removed(): void {
    this.floor = { version: this.issued + 1, fault: 'resurrected' };
  }

  /** A write that is under way may still reach the next server. */
  crashed(): void {
    if (this.acknowledged >= this.floor.version) this.floor = { version: this.acknowledged + 1, fault: 'resurrected' };
  }

  /** Call it before a read is sent. It gives the function that judges the value. */
  expect(now: number): (value: string) => Fault | undefined {
    const { floor, expiring } = this;
    return (value) => {
      const [, version, length] = value.slice(0, value.indexOf(';')).split(' ').map(Number);
      if (!(version <= this.issued && length <= 2 ** 24) || value !== this.valueFor(version, length)) return 'wrong';
      if (version < floor.version) return floor.fault;
      return expiring?.version === version && expiring.at < now ? 'stale' : undefined;
    };
  }
}
