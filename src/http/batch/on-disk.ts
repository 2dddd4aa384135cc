import type { Cache } from '../../caches/cache.js';
import { diskProblem } from '../../disk/system.js';
import { Problem } from '../../support/problem.js';
import { inParallel } from '../../support/slices.js';
import type { Services } from '../routing/services.js';
import type { BatchItem } from './items.js';
import type { ResponseBudget } from './response-budget.js';
import { runBatch } from './run.js';

const DRAFTS_AT_ONCE = 8;
/** Temporary files cannot be evicted, so those of one batch may take only this much of maxBytes at a time. */
const MAX_STAGED_SHARE = 1 / 4;
const turns = new WeakMap<Cache, Promise<unknown>>();

const needsDraft = ({ op }: BatchItem) => op === 'put' || op === 'increment';

/** Puts a batch's values into files, and then runs it as any other. One that is large for its cache runs in parts. */
export async function runOnDisk(
  services: Services,
  ns: string,
  items: BatchItem[],
  budget: ResponseBudget,
): Promise<string> {
  const { registry } = services;
  const runPart = (part: BatchItem[]) => {
    const answer = runBatch(services, ns, part, budget);
    const text = answer instanceof Promise ? answer : Buffer.from(answer).toString('latin1');
    return Promise.all([text, registry.settled(ns)]).then(([list]) => list.slice(1, -1));
  };
  if (!items.some(needsDraft)) return `[${await runPart(items)}]`;

  const stage = async (item: BatchItem) => {
    item.staged = await registry.stage(ns, item.key, item.value, item.options).catch(diskProblem);
  };
  const cache = registry.forWrite(ns);
  const runAll = async () => {
    const lists: Promise<string>[] = [];
    for (const part of partsOf(items, cache)) {
      await inParallel(part.filter(needsDraft), DRAFTS_AT_ONCE, stage);
      try {
        lists.push(runPart(part));
        lists.at(-1)?.catch(() => {});
      } finally {
        for (const { staged } of part) if (!(staged instanceof Problem)) staged?.release();
      }
    }
    return lists;
  };
  // One at a time, or several could each hold a part of the room and wait for the rest.
  const run = (turns.get(cache) ?? Promise.resolve()).then(runAll);
  turns.set(
    cache,
    run.then(
      () => {},
      () => {},
    ),
  );
  return `[${await Promise.all(await run)}]`;
}

function partsOf(items: BatchItem[], { storage, settings }: Cache): BatchItem[][] {
  const parts: BatchItem[][] = [[]];
  let staged = 0;
  for (const item of items) {
    const cost = needsDraft(item) ? storage.costOf(item.key.length, item.value?.length ?? 0) : 0;
    if (staged > 0 && staged + cost > settings.maxBytes * MAX_STAGED_SHARE) {
      parts.push([]);
      staged = 0;
    }
    parts[parts.length - 1].push(item);
    staged += cost;
  }
  return parts;
}
