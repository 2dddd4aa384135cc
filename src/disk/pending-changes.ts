import { diskProblem } from './system.js';

/** A bulk removal waits once this many changes are under way. */
const MAX_BACKLOG = 64;

/** The renames and removals that are under way in one folder. An answer waits for all those that came before it. */
export class PendingChanges {
  private running = 0;
  private all: Promise<unknown> = Promise.resolve();
  private failures = 0;
  private lastError: unknown;

  constructor(readonly onFailure: (error: unknown) => void) {}

  /** Resolves when the changes so far have ended, whether or not they succeeded. */
  get ended(): Promise<unknown> | undefined {
    return this.running === 0 ? undefined : this.all;
  }

  get backlog(): Promise<unknown> | undefined {
    return this.running < MAX_BACKLOG ? undefined : this.all;
  }

  add(change: Promise<unknown>): void {
    const before = this.ended;
    const end = () => {
      this.running--;
      return before;
    };
    this.running++;
    this.all = change.then(end, (error) => {
      this.failures++;
      this.lastError = error;
      this.onFailure(error);
      return end();
    });
  }

  settled(): Promise<void> | undefined {
    const { failures } = this;
    return this.ended?.then(() => {
      if (this.failures > failures) throw diskProblem(this.lastError);
    });
  }
}
