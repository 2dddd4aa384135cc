import { setImmediate as nextTurn } from 'node:timers/promises';

/** Long work, written as a generator that yields wherever requests may be served in between, or what it should wait for. */
export type Work<Result = void> = Generator<Promise<unknown> | undefined, Result, void>;

/** This is how many entries a loop handles between two yields. */
export const ENTRIES_PER_YIELD = 128;
const SLICE_MS = 2;

/** Runs the first slice at once, so that small jobs finish without giving way. */
export async function inSlices<Result>(work: Work<Result>): Promise<Result> {
  for (;;) {
    const sliceEnd = performance.now() + SLICE_MS;
    do {
      const step = work.next();
      if (step.done) return step.value;
      if (step.value !== undefined) await step.value;
    } while (performance.now() < sliceEnd);
    await nextTurn();
  }
}

export function atOnce<Result>(work: Work<Result>): Result {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

/** Runs `run` for each item, `width` at a time. */
export async function inParallel<Item>(
  items: Item[],
  width: number,
  run: (item: Item) => Promise<void>,
): Promise<void> {
  const queue = items.values();
  const work = async () => {
    for (const item of queue) await run(item);
  };
  await Promise.all(Array.from({ length: width }, work));
}
