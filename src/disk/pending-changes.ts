import { diskProblem, removeFile } from './system.js';

/** Bulk removal waits once this many changes are under way. */
const MAX_BACKLOG = 64;

/** The renames and removals that are under way in one folder. An answer waits for all that came before it. */
export class PendingChanges {
  private running = 0;
  private all: Promise<unknown> = Promise.resolve();
  private failures = 0;
  private lastError: unknown;
  /** Files that could not be removed. While there is one, no delete can be promised to last. */
  private readonly stuck = new Set<string>();

  constructor(readonly onFailure: (error: unknown) => void) {}

  /** Resolves when those so far have ended, well or not. */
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

  async remove(path: string): Promise<void> {
    try {
      await removeFile(path);
      this.stuck.delete(path);
    } catch (error) {
      this.stuck.add(path);
      throw error;
    }
  }

  settled(): Promise<void> | undefined {
    if (this.stuck.size > 0) this.add(this.removeStuck());
    const { failures } = this;
    return this.ended?.then(() => {
      if (this.failures > failures) throw diskProblem(this.lastError);
    });
  }

  private async removeStuck(): Promise<void> {
    for (const path of this.stuck) await this.remove(path);
  }
}
