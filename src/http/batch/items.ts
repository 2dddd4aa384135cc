import type { Change, ChangeKind, ChangeOptions } from '../../caches/change.js';
import { etagList } from '../../caches/conditions.js';
import type { ReadOptions } from '../../caches/operations.js';
import { headerText, step, TOUCH_FIELDS, tag, WRITE_FIELDS } from '../../caches/writes.js';
import type { Fields } from '../../fields/fields.js';
import { anyText, at, described, flag, Invalid, nearest, objectSchema } from '../../fields/fields.js';
import { checkKey } from '../../store/key.js';
import { Problem } from '../../support/problem.js';

export const MAX_BATCH_ITEMS = 1000;

const OPS = ['get', 'head', 'put', 'increment', 'touch', 'delete'] as const;

export interface BatchItem {
  op: (typeof OPS)[number];
  key: string;
  value?: Buffer;
  options: ChangeOptions & ReadOptions & { onlyHit?: boolean; use?: boolean };
  /** The change that a write makes, or the reason why it could not be prepared. */
  change?: Change | Problem;
}

export const isWrite = (op: unknown): op is ChangeKind =>
  op === 'put' || op === 'increment' || op === 'touch' || op === 'delete';

const ifTag = described('An entry without this tag counts as missing.', tag);
const CONDITIONS = {
  ifMatch: described('As the If-Match header.', etagList),
  ifNoneMatch: described('As the If-None-Match header.', etagList),
};

const FIELDS_BY_OP: Record<BatchItem['op'], Fields> = {
  get: { peek: flag, onlyHit: described('With independent=true: defer a miss.', flag), ifTag, ...CONDITIONS },
  head: {
    use: described('Count it as a use of the entry, but not as a read. A miss is loaded from the origin.', flag),
    ifTag,
    ...CONDITIONS,
  },
  put: {
    value: described('The value, as text.', anyText),
    base64: described('The value, for any bytes.', anyText),
    contentType: headerText,
    contentEncoding: headerText,
    ...WRITE_FIELDS,
    ...CONDITIONS,
  },
  increment: { by: described('Default 1.', step), ...WRITE_FIELDS, ...CONDITIONS },
  touch: { ...TOUCH_FIELDS, ...CONDITIONS },
  delete: { ifTag, ...CONDITIONS },
};

export const BATCH_SCHEMA = {
  type: 'array',
  maxItems: MAX_BATCH_ITEMS,
  examples: [
    [
      { op: 'put', key: 'a', value: 'text', ttl: '5m' },
      { op: 'get', key: 'a' },
    ],
  ],
  items: {
    oneOf: Object.entries(FIELDS_BY_OP).map(([op, fields]) =>
      objectSchema({ op: { ...anyText, schema: { type: 'string', enum: [op] } }, key: anyText, ...fields }, [
        'op',
        'key',
      ]),
    ),
  },
};

const NO_OPTIONS = {};

/** Throws for an item that the cache or the caller's token would refuse. */
export type CheckItem = (item: BatchItem) => void;

export function listIn(body: unknown): unknown[] {
  if (!Array.isArray(body))
    throw new Problem('invalid_batch', 'The body must be a JSON list of items, such as [{"op":"get","key":"a"}].');
  if (body.length > MAX_BATCH_ITEMS)
    throw new Problem('invalid_batch', `The batch has ${body.length} items; the limit is ${MAX_BATCH_ITEMS}.`);
  return body;
}

/** Reads a whole batch, or throws naming the first wrong item. */
export function readBatch(inputs: unknown[], check: CheckItem): BatchItem[] {
  return inputs.map((input, index) => {
    try {
      return readChecked(input, check);
    } catch (error) {
      if (!(error instanceof Invalid || error instanceof Problem)) throw error;
      const code = error instanceof Problem && error.status !== 400 ? error.code : 'invalid_batch';
      throw new Problem(code, `Item ${index}: ${error.message} Nothing in the batch was run.`);
    }
  });
}

/** Reads each item by itself. Of a wrong item only the key is kept, if it has one. */
export function readIndependent(inputs: unknown[], check: CheckItem): (BatchItem | { key: unknown })[] {
  return inputs.map((input) => {
    try {
      return readChecked(input, check);
    } catch (error) {
      if (!(error instanceof Invalid || error instanceof Problem)) throw error;
      return { key: (input as { key?: unknown } | null)?.key };
    }
  });
}

function readChecked(input: unknown, check: CheckItem): BatchItem {
  const item = readItem(input);
  if (item.op !== 'get') check(item);
  return item;
}

function readItem(input: unknown): BatchItem {
  const given = (input ?? {}) as Record<string, unknown>;
  const { op, key } = given as { op: BatchItem['op']; key: unknown };
  if (op !== 'get' && !OPS.includes(op)) throw new Invalid(`must be one of ${OPS.join(', ')}.`, ['op']);
  if (typeof key !== 'string') throw new Invalid('must be text.', ['key']);
  checkKey(key);
  let names = 0;
  for (const _ in given) names++;
  if (names === 2 && op !== 'put') return { op, key, value: undefined, options: NO_OPTIONS, change: undefined };

  const fields = FIELDS_BY_OP[op];
  const options: Record<string, unknown> = {};
  for (const name in given) {
    if (name === 'op' || name === 'key') continue;
    if (!Object.hasOwn(fields, name)) {
      throw new Invalid(`is not a field of ${op}. Did you mean ${nearest(name, Object.keys(fields))}?`, [
        name.slice(0, 80),
      ]);
    }
    const value = given[name];
    if (value !== null) options[name] = at(name, () => fields[name].read(value));
  }
  return { op, key, value: op === 'put' ? readValue(options) : undefined, options, change: undefined };
}

function readValue({ value, base64 }: { value?: string; base64?: string }): Buffer {
  if (value !== undefined && base64 === undefined) {
    if (!value.isWellFormed())
      throw new Invalid('has a lone surrogate, which UTF-8 cannot hold. Use base64.', ['value']);
    return Buffer.from(value);
  }
  if (base64 === undefined || value !== undefined) throw new Invalid('A put needs either value or base64.');
  const digits = base64.replace(/={1,2}$/, '');
  // Node skips what it cannot decode, which would store other bytes than were meant.
  if (/[^\w+/-]/.test(digits) || digits.length % 4 === 1) throw new Invalid('is not valid base64.', ['base64']);
  return Buffer.from(digits, 'base64');
}
