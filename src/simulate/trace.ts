import { createHash } from 'node:crypto';
import { NO_ATTRIBUTES } from '../store/attributes.js';
import { Key, MAX_KEY_BYTES } from '../store/key.js';
import { intsColumn, Meter, NONE } from '../store/memory.js';
import { Store } from '../store/store.js';
import { messageOf } from '../support/problem.js';
import { randomSeed } from '../support/random.js';
import { UserError } from '../support/text.js';
import { type CsvOptions, guessDelimiter, readCsv } from './csv.js';
import { readLines, trimmed } from './lines.js';
import type { Trace } from './simulate.js';

export const TRACE_FORMATS = ['lines', 'csv', 'log'] as const;
type Format = (typeof TRACE_FORMATS)[number];

const SAMPLE_LINES = 200;
const PROGRESS_EVERY = 100_000;
const NO_VALUE = new Uint8Array(0);
/** The common and combined formats: a time in brackets, then the request line in quotes. */
const LOG_LINE = /\[[^[\]]{6,40}\]\s+"/;
const LOGGED_READ = /\]\s+"(?:GET|HEAD) +((?:[^\s"\\]|\\.)+)/;

/** Numbers keys in order of first appearance. They sit in a store, as a Map holds only 2^24. */
class Recorder {
  readonly requests = intsColumn(new Meter());
  readonly keys = new Store(new Meter(), { resize() {}, move() {} });
  private readonly key = new Key();
  private readonly secret = [randomSeed(), randomSeed()];

  add(text: string): void {
    const { key, keys, requests } = this;
    key.set(text.length * 2 > MAX_KEY_BYTES ? createHash('sha256').update(text).digest('hex') : text);
    const hash = key.hash(this.secret[0], this.secret[1]);
    const known = keys.find(key, hash);
    requests.resize(requests.length + 1);
    requests.data[requests.length - 1] =
      known === NONE ? keys.write(NONE, key, hash, NO_VALUE, NO_ATTRIBUTES, 0) : known;
  }
}

export async function readTrace(
  path: string,
  options: CsvOptions & { format?: Format } = {},
  onProgress: (requests: number) => void = () => {},
): Promise<Trace & { skippedLines: number }> {
  const recorder = new Recorder();
  const skippedLines = await readKeys(path, options, (key) => {
    recorder.add(key);
    if (recorder.requests.length % PROGRESS_EVERY === 0) onProgress(recorder.requests.length);
  });
  const { data, length } = recorder.requests;
  if (length === 0) throw new UserError(`${path} holds no request for a key.`);
  return { requests: data.subarray(0, length), distinctKeys: recorder.keys.size, skippedLines };
}

/** Streams a trace's keys to `add`, and returns how many lines held none. */
export async function readKeys(
  path: string,
  options: CsvOptions & { format?: Format },
  add: (key: string) => void,
): Promise<number> {
  try {
    const { sample, lines } = await withSample(readLines(path));
    if (sample.length === 0) return 0;
    const format = options.format ?? (options.column === undefined ? guessFormat(path, sample) : 'csv');
    if (format === 'csv') return await readCsv(path, lines, sample, options, add);
    let skipped = 0;
    for await (const batch of lines) {
      for (const line of batch) {
        const text = trimmed(line);
        const key = format === 'log' ? LOGGED_READ.exec(text)?.[1] : text;
        if (key) add(key);
        else if (text !== '') skipped++;
      }
    }
    return skipped;
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

async function withSample(
  source: AsyncGenerator<string[]>,
): Promise<{ sample: string[]; lines: AsyncIterable<string[]> }> {
  const read: string[][] = [];
  const sample: string[] = [];
  while (sample.length < SAMPLE_LINES) {
    const { value, done } = await source.next();
    if (done) break;
    read.push(value);
    sample.push(...value.filter((line: string) => trimmed(line) !== '').slice(0, SAMPLE_LINES - sample.length));
  }
  async function* lines() {
    yield* read;
    yield* source;
  }
  return { sample, lines: lines() };
}

function guessFormat(path: string, sample: string[]): Format {
  if (sample.filter((line) => LOG_LINE.test(line)).length * 2 > sample.length) return 'log';
  return /\.[ct]sv(\.gz)?$/i.test(path) || guessDelimiter(sample).agreement >= 0.8 ? 'csv' : 'lines';
}
