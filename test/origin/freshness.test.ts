import fc from 'fast-check';
import { expect, it } from 'vitest';
import { freshnessOf, parseHttpDate, privacyOf, retryAfterOf } from '../../src/origin/freshness.js';
import { decodeAttributes, encodeAttributes } from '../../src/store/attributes.js';
import { START_MS } from '../support/caches.js';

const NOW = START_MS / 1000;
const dateIn = (seconds) => new Date((NOW + seconds) * 1000).toUTCString();
const linesOf = (headers) => Object.fromEntries(Object.entries(headers).map(([name, value]) => [name, [value].flat()]));
const judge = (headers, stored, delay = 0) =>
  freshnessOf(linesOf(headers), { sentAt: NOW - delay, receivedAt: NOW }, stored);
const cc = (value, more) => ({ 'cache-control': value, ...more });

it.each([
  [{}, undefined],
  [cc('public'), undefined],
  [cc('MAX-AGE="060"'), 60],
  [cc(['x="max-age=1, private"', 'max-age = 60, max-age=5']), 60],
  [cc('max-age=60, s-maxage=5'), 5],
  [cc('max-age=-1'), 0],
  [cc('max-age=1e3'), 0],
  [cc(`max-age=${'9'.repeat(30)}`), 2 ** 31],
  [cc('max-age=60, No-Cache'), 0],
  [cc('max-age=60', { age: '50, 1', expires: dateIn(999) }), 10],
  [cc('max-age=60', { age: 'old' }), 60],
  [{ expires: dateIn(60) }, 60],
  [{ expires: dateIn(160), date: dateIn(100) }, 60],
  [{ expires: dateIn(-50), date: dateIn(-100) }, -50],
  [{ expires: '0' }, 0],
  [{ expires: [dateIn(60), dateIn(70)] }, 0],
])('gives %j %s seconds', (headers, left) => {
  const { lifetime, age } = judge(headers);
  expect(lifetime === undefined ? undefined : lifetime - age).toBe(left);
  expect(privacyOf(linesOf(headers))).toBeUndefined();
});

it('counts the time in transit', () => expect(judge(cc('max-age=60', { age: '5' }), undefined, 2).age).toBe(7));

it.each([
  ['max-age=1', undefined],
  ['stale-while-revalidate=5, Stale-If-Error="9"', [5, 9]],
  ['s-maxage=1, stale-while-revalidate=5', [5, 0]],
  ['must-revalidate, stale-if-error=9', [0, 0]],
  ['proxy-revalidate', [0, 0]],
])('metadata how stale %j may be served', (value, allowed) => {
  const { metadata } = judge(cc(value));
  expect(metadata && [metadata.staleWhileRevalidate, metadata.staleIfError]).toEqual(allowed);
});

it('lets a 304 replace what it names, and keep the rest', () => {
  const { metadata } = judge(cc('max-age=60, stale-if-error=9', { etag: '"a"' }));
  expect(judge({}, metadata)).toEqual({ lifetime: 60, age: 0, metadata });
  expect(judge(cc('max-age=5'), metadata).metadata).toEqual({ etag: '"a"', lifetime: 5 });
});

it('reads the three forms of a date, and Retry-After in either of its own', () => {
  const forms = ['Sun, 06 Nov 1994 08:49:37 GMT', 'Sunday, 06-Nov-94 08:49:37 GMT', 'Sun Nov  6 08:49:37 1994'];
  expect(forms.map((text) => parseHttpDate(text, NOW))).toEqual(Array(3).fill(784_111_777));
  expect(['7', dateIn(7), 'soon'].map((text) => retryAfterOf({ 'retry-after': [text] }, NOW))).toEqual([
    7,
    7,
    undefined,
  ]);
});

it('makes a decision that can be stored of any headers', () => {
  const chunk = fc.constantFrom(
    'max-age',
    's-maxage',
    'stale-if-error',
    'no-cache',
    '=',
    '"',
    '\\',
    ',',
    ' ',
    '7',
    '-',
    'é',
    dateIn(5),
  );
  const text = fc.array(chunk, { maxLength: 8 }).map((chunks) => chunks.join(''));
  const headers = fc.dictionary(
    fc.constantFrom('cache-control', 'expires', 'date', 'age', 'etag', 'last-modified'),
    text,
  );
  const isSound = (given) => {
    const { lifetime = 0, age, metadata } = judge(given);
    expect([lifetime >= 0 && lifetime < Infinity, age >= 0 && age < Infinity]).toEqual([true, true]);
    expect(decodeAttributes(`${encodeAttributes({ tags: ['t'], origin: metadata })}`)).toEqual({
      tags: ['t'],
      origin: metadata,
    });
  };
  fc.assert(fc.property(headers, isSound), { numRuns: 2000 });
});
