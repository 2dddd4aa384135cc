// The client reaches Node's modules through this file, so that it also loads where they are missing, and in a bundle.

const node = globalThis.process as NodeJS.Process | undefined;
const timers = node?.getBuiltinModule?.('node:timers') ?? globalThis;
const clock = node?.getBuiltinModule?.('node:perf_hooks')?.performance ?? performance;

/** Cloudflare Workers have a `node:net`, but its sockets do not outlive a request. */
const isWorker = (globalThis as { navigator?: { userAgent?: string } }).navigator?.userAgent === 'Cloudflare-Workers';
export const isNode = node?.versions?.bun === undefined && node?.versions?.deno === undefined;
export const net = isWorker ? undefined : node?.getBuiltinModule?.('node:net');
export const loadTls = () => process.getBuiltinModule('node:tls');

// These are taken once, so that a test's fake timers stop neither the client's calls nor its deadlines.
const { setTimeout: realSetTimeout, clearTimeout: realClearTimeout, setImmediate: realSetImmediate } = timers;
const nextTick = node?.nextTick ?? ((run: () => void) => void Promise.resolve().then(run));
const MAX_TIMER_MS = 2 ** 31 - 1;

export const now: () => number = clock.now.bind(clock);

/** Returns a function that cancels the timer. No timer keeps the process alive: the socket of a call under way does. */
export function setTimer(ms: number, run: () => void): () => void {
  const timer = realSetTimeout(run, Math.min(Math.max(1, Math.ceil(ms)), MAX_TIMER_MS));
  timer.unref?.();
  return () => realClearTimeout(timer);
}

export function atEndOfTurn(run: () => void): void {
  if (realSetImmediate === undefined) realSetTimeout(run, 0);
  else realSetImmediate(run);
}

/** Runs a function once the promises that are resolved now have run their callbacks, before any further I/O. */
export function afterPromises(run: () => void): void {
  void Promise.resolve().then(() => nextTick(run));
}
