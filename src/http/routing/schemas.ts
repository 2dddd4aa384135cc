import { EVENTS } from '../../caches/counters.js';
import { CACHE_FIELDS, givenSettings } from '../../caches/settings.js';
import type { JsonSchema } from '../../fields/fields.js';
import { POLICY_NAMES } from '../../policies/catalog.js';
import { PROBLEM_CODES } from '../../support/problem.js';
import { PROBLEM_TYPE } from '../transport/refusals.js';

// These are the shapes of answers, for the OpenAPI document. A test checks real answers against them.

type Properties = Record<string, JsonSchema>;

export const text = { type: 'string' };
export const count = { type: 'integer' };
const number = { type: 'number' };
export const oneOf = (values: readonly string[]) => ({ type: 'string', enum: values });
export const listOf = (items: JsonSchema) => ({ type: 'array', items });
export const object = (required: Properties, optional: Properties = {}): JsonSchema => ({
  type: 'object',
  properties: { ...required, ...optional },
  required: Object.keys(required),
});

export const answer = (description: string, schema: JsonSchema, type = 'application/json') => ({
  description,
  content: { [type]: { schema } },
});
export const noBody = (description: string) => ({ description, type: 'null' });

const PROBLEM = {
  $id: 'larder.Problem',
  ...object({ type: text, title: text, status: count, code: oneOf(PROBLEM_CODES), detail: text }),
};
export const problem = (description: string) => answer(description, { $ref: 'larder.Problem#' }, PROBLEM_TYPE);

const CACHE = {
  $id: 'larder.Cache',
  ...object(
    {
      name: text,
      policy: oneOf(POLICY_NAMES),
      activePolicy: oneOf(POLICY_NAMES),
      settings: { $ref: 'larder.Settings#' },
      entries: count,
      bytes: count,
      payloadBytes: count,
      memoryBytes: count,
      hits: count,
      misses: count,
      hitRatio: number,
      evictions: count,
      recent: object({
        seconds: count,
        ...Object.fromEntries(EVENTS.map((name) => [name, count])),
        hottestShare: number,
        largestValueBytes: count,
      }),
      occupancy: object(
        {},
        {
          levels: listOf(object({ level: count, entries: count, capacity: number })),
          filterLoad: number,
          filterSlots: count,
          entriesByCopies: listOf(object({ copies: count, entries: count })),
          oldestAgeSeconds: number,
          ageDecilesSeconds: listOf(number),
          priorities: listOf(object({ priority: count, entries: count })),
          distinctPriorities: count,
          rule: oneOf(['learned', 'loop']),
          ghosts: count,
          entriesByReads: listOf(object({ reads: count, entries: count, readAgain: count, unread: count })),
          queues: listOf(object({ queue: text, entries: count })),
        },
      ),
    },
    {
      diskBytes: count,
      shards: count,
      differingSettings: { type: 'object', additionalProperties: { type: 'object', additionalProperties: true } },
    },
  ),
};

/** A null resets a setting, so the document must allow one for each. */
const nullable = ({ type, enum: values, ...rest }: JsonSchema): JsonSchema => ({
  ...rest,
  type: [type, 'null'].flat(),
  ...(Array.isArray(values) && { enum: [...values, null] }),
});
const SETTINGS = Object.fromEntries(Object.entries(CACHE_FIELDS).map(([name, { schema }]) => [name, nullable(schema)]));

export const SHARED_SCHEMAS = [
  PROBLEM,
  {
    $id: 'larder.Settings',
    ...givenSettings.schema,
    properties: SETTINGS,
    examples: [{ policy: 's3-fifo', maxEntries: 10_000, ttl: '5m' }],
  },
  CACHE,
];

const VALUE = { value: text, base64: text, contentEncoding: text };

export const EVICTED = object(
  {},
  { evicted: listOf(object({ ns: text, key: text, reason: oneOf(['expired', 'policy']) })), removed: count },
);
export const POPPED = object(
  { entries: listOf(object({ key: text, contentType: text, writtenAt: number }, VALUE)) },
  { failedPeers: listOf(text) },
);
export const KEY_PAGE = object({
  keys: listOf(
    object(
      { key: text, bytes: count, writtenAt: number },
      { contentType: text, ttl: number, level: count, priority: count, tags: listOf(text) },
    ),
  ),
  cursor: { type: ['string', 'null'] },
});
export const BATCH_RESULTS = listOf(
  object(
    { status: count },
    {
      ...VALUE,
      contentType: text,
      etag: text,
      ttl: number,
      removed: { type: 'boolean' },
      cacheControl: text,
      deferred: { type: 'boolean' },
      notStored: oneOf(['admission', 'expired']),
      code: oneOf(PROBLEM_CODES),
      detail: text,
    },
  ),
);
export const ADVICE = object(
  {
    requests: count,
    estimates: listOf(object({ policy: oneOf(POLICY_NAMES), size: count, scale: number, hitRatio: number })),
    best: { type: ['string', 'null'] },
  },
  { detail: text },
);
