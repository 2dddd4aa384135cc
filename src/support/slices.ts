import { setImmediate as nextTurn } from 'node:timers/promises';

/** Long work, written as a generator that yields wherever requests may be served in between. */
export type Work<Result = void> = Generator<void, Result, void>;

/** How many entries a loop handles between two yields. */
export const ENTRIES_PER_YIELD = 128;
const SLICE_MS = 2;

/** Runs the first slice at once, so that small jobs finish without giving way. */
export async function inSlices<Result>(work: Work<Result>): Promise<Result> {
  for (;;) {
    const sliceEnd = performance.now() + SLICE_MS;
    do {
      const step = work.next();
      if (step.done) return step.value;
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
