export class Group {
  members = 0;
  onEmpty?: () => void;

  leave(): void {
    if (--this.members === 0) this.onEmpty?.();
  }
}

/** Counts calls under way, so that one can wait for those made so far and not for later ones. */
export class Outstanding {
  private group = new Group();
  private earlier: Promise<unknown> = Promise.resolve();

  /** Whether no call has been made since the last wait, or all of those have ended. */
  get isEmpty(): boolean {
    return this.group.members === 0;
  }

  join(): Group {
    this.group.members++;
    return this.group;
  }

  ended(): Promise<unknown> {
    const { group, earlier } = this;
    if (group.members === 0) return earlier;
    this.group = new Group();
    this.earlier = new Promise((resolve) => {
      group.onEmpty = () => resolve(earlier);
    });
    return this.earlier;
  }
}
