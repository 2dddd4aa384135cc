import type { Cluster } from '../../cluster/cluster.js';
import { cutOff, FORWARDED_HEADER, inDoubt, LOCAL_HEADER, problemIn } from '../../cluster/messages.js';
import type { Peer } from '../../cluster/peer.js';
import { Reservation } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';
import type { Eventually } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import type { BatchItem } from './items.js';
import { ResponseBudget } from './response-budget.js';
import { DEFERRED, MISS, problemResult } from './results.js';

/** Every result starts like this, and no text inside one can, since its quotes are escaped. */
const BETWEEN_RESULTS = /,(?=\{"status":)/;
const NO_SUCH_CACHE = '{"status":404,"code":"cache_not_found"';

export interface Batch {
  ns: string;
  inputs: unknown[];
  independent: boolean;
  /** Runs some of the items on this server, and passes on the answer. Without `indexes` it runs them all. */
  runHere<Result>(use: (answer: Buffer) => Result, indexes?: number[]): Eventually<Result>;
}

/** Splits a batch into one for each owner, and merges their answers. An owner that fails costs only its own items. */
export function runInCluster<Result>(
  context: RequestContext,
  cluster: Cluster,
  batch: Batch,
  use: (answer: Buffer) => Result,
  isForwarded: boolean,
): Eventually<Result | undefined> {
  const { ns, independent } = batch;
  const inputs = batch.inputs as ({ key: unknown } | null)[];
  const pending = cluster.pending(
    ns,
    inputs.filter((input) => input !== null),
  );
  if (pending !== undefined)
    return pending.then(() =>
      context.http.isGone ? undefined : runInCluster(context, cluster, batch, use, isForwarded),
    );
  const results = new Array<string>(inputs.length);
  const own: number[] = [];
  const indexesByOwner = new Map<Peer, number[]>();
  for (let i = 0; i < inputs.length; i++) {
    try {
      const key = inputs[i]?.key;
      const owner = typeof key === 'string' ? cluster.ownerOf(ns, key) : undefined;
      if (owner === undefined) own.push(i);
      else if (isForwarded) throw inDoubt('the one that forwarded the batch');
      else if (independent && owner.state === 'stopping') results[i] = DEFERRED;
      else if (indexesByOwner.get(owner)?.push(i) === undefined) indexesByOwner.set(owner, [i]);
    } catch (error) {
      results[i] = problemResult(error);
    }
  }
  if (own.length === inputs.length) return batch.runHere(use);

  const merger = new Merger(context, batch, results);
  const parts = [...indexesByOwner].map(([owner, indexes]) => merger.gather(indexes, () => merger.ask(owner, indexes)));
  if (own.length > 0)
    parts.push(merger.gather(own, async () => batch.runHere((answer) => merger.add(own, answer), own)));
  return Promise.all(parts)
    .then(() => use(Buffer.from(`[${results}]`, 'latin1')))
    .finally(() => merger.reservation.release());
}

class Merger {
  readonly reservation: Reservation;
  private readonly budget: ResponseBudget;
  private bytes = 0;
  private reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly context: RequestContext,
    private readonly batch: Batch,
    private readonly results: string[],
  ) {
    const { config, transport } = context.services;
    this.reservation = new Reservation(transport.inflight, 'forward');
    this.budget = new ResponseBudget(config.maxBatchBytes, transport.inflight);
  }

  /** If a part fails as a whole, each of its items gets the failure. */
  async gather(indexes: number[], run: () => Promise<void>): Promise<void> {
    await run().catch((error) => {
      const result = problemResult(error);
      for (const i of indexes) this.results[i] = result;
    });
  }

  async ask(owner: Peer, indexes: number[]): Promise<void> {
    const { ns, inputs, independent } = this.batch;
    const options = {
      method: 'POST',
      path: `/batch?ns=${ns}${independent ? '&independent=true' : ''}`,
      headers: {
        authorization: this.context.request.headers.authorization,
        [LOCAL_HEADER]: '1',
        [FORWARDED_HEADER]: '1',
      },
      body: JSON.stringify(indexes.map((i) => inputs[i])),
    };
    const { statusCode, headers, body } = await owner.request(() => options);
    const read = async () => {
      // The owner has run the items, so their results are read even if no memory comes free in time.
      await this.reservation.growTo(this.bytes + Number(headers['content-length'] ?? 0))?.catch(() => {});
      const bytes: ArrayBuffer = await body.arrayBuffer().catch((error) => Promise.reject(cutOff(owner, error)));
      const answer = Buffer.from(bytes);
      if (statusCode !== 200) throw problemIn(answer) ?? cutOff(owner, `it answered ${statusCode}`);
      this.add(indexes, answer);
    };
    // Answers are read one at a time, since a reservation grows one step at a time.
    const done = this.reading.then(read);
    this.reading = done.catch(() => {});
    await done;
  }

  add(indexes: number[], answer: Buffer): void {
    const texts = answer.toString('latin1', 1, answer.length - 1).split(BETWEEN_RESULTS);
    if (texts.length !== indexes.length) throw new Problem('peer_failed', 'A peer did not answer every item.');
    for (const [n, i] of indexes.entries()) {
      // A cache that first writes made may not have reached every server.
      let text = texts[n].startsWith(NO_SUCH_CACHE) ? MISS : texts[n];
      try {
        if (
          !this.batch.independent &&
          (this.batch.inputs[i] as BatchItem).op === 'get' &&
          text.startsWith('{"status":200')
        )
          this.budget.spend(text.length);
      } catch (error) {
        text = problemResult(error);
      }
      this.results[i] = text;
    }
    // The kept results are slices of the answer, which keep all of it in memory.
    this.bytes += answer.length;
  }
}
