const AT_ONCE = 16;
const SHARED = 512;
/** When none ends for this long, they are probably waiting for a server that is down or frozen. */
const SLOW_MS = 50;

/**
 * Runs the requests of one call side by side, so that those that wait for a failed server hold up no others. Every
 * call may have one under way, and borrows more from a number that all share.
 */
export class ConcurrencyLimit {
  private borrowed = 0;

  /** `run` must not reject. */
  each<Item>(items: readonly Item[], run: (item: Item) => Promise<void>): Promise<void> {
    return new Promise((resolve) => {
      let next = 0;
      let running = 0;
      const quick = new Set<object>();
      const start = (item: Item) => {
        const request = {};
        quick.add(request);
        if (running++ > 0) this.borrowed++;
        void run(item).then(() => {
          quick.delete(request);
          if (--running > 0) this.borrowed--;
          ended = true;
          fill();
        });
      };
      const fill = () => {
        while (next < items.length && quick.size < AT_ONCE && (running === 0 || this.borrowed < SHARED))
          start(items[next++]);
        if (running > 0) return;
        clearInterval(timer);
        resolve();
      };
      // While any still end, the cluster is merely busy, and more requests would not help.
      let ended = false;
      const timer = setInterval(() => {
        if (!ended) quick.clear();
        ended = false;
        fill();
      }, SLOW_MS);
      fill();
    });
  }
}
