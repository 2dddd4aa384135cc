import { createHash } from 'node:crypto';
import { NO_ATTRIBUTES } from '../store/attributes.js';
import { Key, MAX_KEY_BYTES } from '../store/key.js';
import { floatsColumn, intsColumn, Meter, NONE } from '../store/memory.js';
import { Store } from '../store/store.js';
import { messageOf, quote } from '../support/problem.js';
import { randomSeed } from '../support/random.js';
import { UserError } from '../support/text.js';
import { guessDelimiter, readCsv } from './csv.js';
import { JSON_LINE, readJsonLines } from './json-lines.js';
import { readable, readLines, trimmed } from './lines.js';
import { FIELDS_LINE, MONITOR_LINE, REQUEST_LINE, readFieldsLog, readMonitor, readRequestLog } from './logs.js';
import type { Input, Reading, TraceFormat, TraceOptions } from './reading.js';
import { eachLine, isMost } from './reading.js';
import type { Trace } from './simulate.js';

const SAMPLE_LINES = 200;
const PROGRESS_EVERY = 100_000;
const NO_VALUE = new Uint8Array(0);
const SHOWN_KEYS = 3;
/** A line looks like a log if it has many fields, or a time beside something else. */
const LOG_LIKE = /(\S+\s+){3}\S|(\d\d:\d\d:\d\d|\d{4}-\d\d-\d\d|^\s*\d{10})\S*\s+\S/;
const WHOLE_LINES = 'If each whole line is a key, say --format lines.';

/** Numbers keys in order of first appearance. They sit in a store, as a Map holds only 2^24. */
class Recorder {
  readonly requests = intsColumn(new Meter());
  readonly keys = new Store(new Meter(), { resize() {}, move() {} });
  private readonly key = new Key();
  private readonly secret = [randomSeed(), randomSeed()];

  /** The largest size that each key came with: a 304 or a range is logged with less than the value has. */
  readonly sizes = floatsColumn(new Meter());
  readonly firstKeys: string[] = [];

  add(text: string, bytes?: number): void {
    const { key, keys, requests } = this;
    key.set(text.length * 2 > MAX_KEY_BYTES ? createHash('sha256').update(text).digest('hex') : text);
    const hash = key.hash(this.secret[0], this.secret[1]);
    const known = keys.find(key, hash);
    requests.resize(requests.length + 1);
    const number = known === NONE ? keys.write(NONE, key, hash, NO_VALUE, NO_ATTRIBUTES, 0) : known;
    requests.data[requests.length - 1] = number;
    if (known === NONE && number < SHOWN_KEYS) this.firstKeys.push(text);
    if (bytes === undefined) return;
    this.sizes.resize(keys.size);
    this.sizes.data[number] = Math.max(1, bytes, known === NONE ? 0 : this.sizes.data[number]);
  }
}

/** With `wantsSizes`, every request must have one. */
export async function readTrace(
  path: string,
  options: TraceOptions & { wantsSizes?: boolean } = {},
  onProgress: (requests: number) => void = () => {},
): Promise<Trace & Reading & { firstKeys: string[] }> {
  const recorder = new Recorder();
  const { requests, keys, sizes, firstKeys } = recorder;
  const reading = await readKeys(path, options, (key, bytes) => {
    recorder.add(key, options.wantsSizes ? sizeIn(path, bytes, requests.length + 1) : undefined);
    if (requests.length % PROGRESS_EVERY === 0) onProgress(requests.length);
  });
  const { data, length } = requests;
  if (length === 0)
    throw new UserError(
      `${path} holds no request for a key, read as ${reading.description}. See --format and --column.`,
    );
  if (
    reading.format === 'lines' &&
    options.format === undefined &&
    keys.size === length &&
    length > 1 &&
    firstKeys.every((key) => /\s/.test(key))
  )
    throw unknownLog(path, firstKeys[0]);
  return {
    ...reading,
    firstKeys,
    requests: data.subarray(0, length),
    distinctKeys: keys.size,
    sizes: options.wantsSizes ? sizes.data : undefined,
  };
}

function sizeIn(path: string, text: string | undefined, request: number): number {
  if (text === undefined)
    throw new UserError(
      `${path} gives no size for request ${request}, and --max-bytes needs one. Say where it is with --bytes-column, or use --size.`,
    );
  const digits = trimmed(text);
  if (/^(\d{1,15}(\.0)?|-|)$/.test(digits)) return Number(digits) || 0;
  throw new UserError(
    `${path} has ${quote(readable(text))} as the size of request ${request}. --bytes-column must give bytes, in plain digits.`,
  );
}

/** Streams a trace's keys to `add`. */
export async function readKeys(
  path: string,
  options: TraceOptions & { wantsSizes?: boolean },
  add: Input['add'],
): Promise<Reading & { format: TraceFormat }> {
  try {
    const input = { ...options, path, add, ...(await withSample(readLines(path))) };
    const format = input.sample.length === 0 ? 'lines' : (options.format ?? guessFormat(input));
    return { format, ...(await READERS[format](input, options.wantsSizes === true)) };
  } catch (error) {
    throw error instanceof UserError ? error : new UserError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

async function readKeyLines(input: Input): Promise<Reading> {
  const add = (line: string) => {
    input.add(line);
    return true;
  };
  return { description: 'a key a line', skipped: await eachLine(input, add) };
}

const READERS: Record<TraceFormat, (input: Input, wantsSizes: boolean) => Promise<Reading>> = {
  lines: readKeyLines,
  csv: readCsv,
  log: readRequestLog,
  w3c: readFieldsLog,
  json: readJsonLines,
  redis: readMonitor,
};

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

function guessFormat({ path, sample, column }: Input): TraceFormat {
  const isJson = isMost(sample, JSON_LINE);
  if (sample.some((line) => FIELDS_LINE.test(line))) return 'w3c';
  if (column !== undefined) return isJson ? 'json' : 'csv';
  if (
    isMost(
      sample.filter((line) => trimmed(line) !== 'OK'),
      MONITOR_LINE,
    )
  )
    return 'redis';
  // A log has its share of other lines, as of a proxy's start.
  const requests = sample.filter((line) => REQUEST_LINE.test(line)).length;
  if (requests * (isJson ? 2 : 10) > sample.length) return 'log';
  if (isJson) return 'json';
  if (/^\s*(\[\s*(\{|"|$)|\{\s*("|$))/.test(sample[0]))
    throw new UserError(
      `${path} is one JSON document. Write a request a line, as jq -c '.[]' does, and give --column. ${WHOLE_LINES}`,
    );
  if (/\.[ct]sv(\.gz)?$/i.test(path) || guessDelimiter(sample).agreement >= 0.8) return 'csv';
  if (isMost(sample, LOG_LIKE)) throw unknownLog(path, sample[0]);
  return 'lines';
}

function unknownLog(path: string, line: string): UserError {
  return new UserError(
    `${path} looks like a log with no quoted request line and no #Fields header. Choose the key's field with ` +
      `--column NUMBER. ${WHOLE_LINES} Its first line is ${quote(readable(line))}.`,
  );
}
