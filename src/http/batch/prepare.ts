import type { Cache } from '../../caches/cache.js';
import { Change } from '../../caches/change.js';
import { NONE } from '../../store/memory.js';
import { Problem } from '../../support/problem.js';
import { inParallel } from '../../support/slices.js';
import type { Eventually } from '../../support/streams.js';
import type { Services } from '../routing/services.js';
import type { BatchItem } from './items.js';
import { isWrite } from './items.js';
import { ResponseBudget } from './response-budget.js';
import { runItems } from './run.js';

const RESULT_BYTES = 128;
const PREPARED_AT_ONCE = 8;
/** Staged values cannot be evicted, so those of one batch may take only this share of maxBytes at a time. */
const MAX_STAGED_SHARE = 1 / 4;
const lastBatches = new WeakMap<object, Promise<unknown>>();

/** Checks an item's limits, and gives a write its Change. */
export function checkItem({ registry }: Services, ns: string, item: BatchItem): void {
  if (!isWrite(item.op)) return;
  item.change = new Change(registry, ns, item.op, item.key, item.options, item.value);
  item.change.checkLimits();
}

/** Reserves memory for the answer to checked items, prepares their values, runs them, and passes the answer to `use`. */
export function runBatch<Result>(
  services: Services,
  ns: string,
  items: BatchItem[],
  use: (answer: Buffer) => Result,
): Eventually<Result> {
  const { registry, config, transport } = services;
  const cache = registry.config.autoCreate ? registry.find(ns) : registry.require(ns);
  const budget = new ResponseBudget(config.maxBatchBytes, transport.inflight);
  const mayWait = !registry.isImmediate(ns) || cache?.settings.origin !== undefined;
  if (!mayWait && transport.inflight.hasCapacity(Infinity)) return use(runItems(services, ns, items, budget) as Buffer);
  const runAll = async () => {
    await budget.reserve(likelyAnswerBytes(cache, items), mayWait ? 'relay' : 'download');
    return use(await runInParts(services, ns, items, budget));
  };
  return runAll().finally(() => budget.release());
}

function likelyAnswerBytes(cache: Cache | undefined, items: BatchItem[]): number {
  const written = new Map<string, number>();
  let bytes = items.length * RESULT_BYTES;
  for (const { op, key, value } of items) {
    if (value !== undefined) written.set(key, value.length);
    const slot = op === 'get' ? (cache?.peek(key, Infinity) ?? NONE) : NONE;
    if (op === 'get') bytes += written.get(key) ?? (slot === NONE ? 0 : (cache as Cache).storage.lengthOf(slot));
  }
  return bytes;
}

/** A batch whose staged values are large for its cache runs in several parts. Any other is one part. */
async function runInParts(services: Services, ns: string, items: BatchItem[], budget: ResponseBudget): Promise<Buffer> {
  const { registry } = services;
  const parts = registry.isImmediate(ns) ? [items] : partsOf(items);
  const answers: Promise<Buffer>[] = [];
  const runAll = async () => {
    for (const part of parts) {
      try {
        await prepare(part);
        const answer = runItems(services, ns, part, budget);
        const settled = part.some(({ change }) => change) ? registry.find(ns)?.storage.settled() : undefined;
        answers.push(
          Promise.all([answer instanceof Promise ? answer : Buffer.from(answer), settled]).then(([list]) => list),
        );
        answers.at(-1)?.catch(() => {});
      } finally {
        for (const { change } of part) if (change instanceof Change) change.release();
      }
    }
  };
  // Batches stage one at a time, or each could hold a part of the disk space and wait for the rest.
  const stages = !registry.isImmediate(ns) && items.some(({ op }) => op === 'put' || op === 'increment');
  const queue = registry.find(ns) ?? registry;
  const running = stages ? (lastBatches.get(queue) ?? Promise.resolve()).then(runAll) : runAll();
  if (stages)
    lastBatches.set(
      queue,
      running.catch(() => {}),
    );
  await running;
  const lists = await Promise.all(answers);
  return lists.length === 1
    ? lists[0]
    : Buffer.from(`[${lists.map((list) => list.toString('latin1', 1, list.length - 1))}]`, 'latin1');
}

function prepare(items: BatchItem[]): Promise<void> {
  const writes = items.filter(({ change }) => change !== undefined);
  const firstByKey = new Map(writes.toReversed().map((item) => [item.key, item]));
  return inParallel(writes, PREPARED_AT_ONCE, async (item) => {
    try {
      await (item.change as Change).prepare(firstByKey.get(item.key) !== item);
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      item.change = error;
    }
  });
}

function partsOf(items: BatchItem[]): BatchItem[][] {
  const parts: BatchItem[][] = [[]];
  let staged = 0;
  for (const item of items) {
    const share = (item.change as Change | undefined)?.stagedShare ?? 0;
    if (staged > 0 && staged + share > MAX_STAGED_SHARE) {
      parts.push([]);
      staged = 0;
    }
    parts[parts.length - 1].push(item);
    staged += share;
  }
  return parts;
}
