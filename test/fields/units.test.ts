import fc from 'fast-check';
import { expect, it } from 'vitest';
import { etagList } from '../../src/caches/conditions.js';
import { Invalid } from '../../src/fields/fields.js';
import { duration, moment, size } from '../../src/fields/units.js';

const READERS = { duration: duration(), size: size(0), moment, etagList };

it.each([
  ['duration', { 90: 90, '500ms': 0.5, '30s': 30, '5m': 300, '1h30m': 5400, '3650d': 315_360_000 }],
  ['size', { 10: 10, '64MB': 64e6, '512MiB': 2 ** 29, '1.5 gb': 1.5e9, '512Mi': 2 ** 29 }],
  ['moment', { 1.5: 1.5, '2030-01-01T00:00:00Z': 1_893_456_000, '2030-01-01T01:00:00.25+01:00': 1_893_456_000.25 }],
  ['etagList', { '*': '*', '"a", W/"b,c"': ['"a"', 'W/"b,c"'] }],
])('reads a %s', (name, cases) => {
  for (const [text, value] of Object.entries(cases)) expect(READERS[name].read(text)).toEqual(value);
});

it.each([
  ['duration', ['', '0', '-1', '5x', '1e999', 'NaN', '0x10', '1,5s', 's']],
  ['size', ['', '-1', '1.5', '1PB', 'MB', '1..2MB']],
  ['moment', ['', '-1', '2030-02-30T00:00:00Z', '2030-01-01', '2030-01-01T00:00:00', 'tomorrow']],
  ['etagList', ['', 'a', '"a', '"a" b']],
])('refuses what is no %s', (name, texts) => {
  for (const text of texts) expect(() => READERS[name].read(text), text).toThrow(Invalid);
});

it.each(Object.keys(READERS))('gives a sound %s or a refusal, whatever the input', (name) => {
  const chunk = fc.constantFrom(
    ...'019.-+_ e:",*',
    'ms',
    'd',
    'Mi',
    'gb',
    'W/',
    '2030-01-01T',
    '00:00:00',
    'Z',
    '99999',
  );
  const input = fc.oneof(fc.string({ unit: chunk }), fc.string({ unit: 'binary' }), fc.jsonValue());
  const isSound = (value) => (name === 'etagList' ? value.length > 0 : Number.isFinite(value) && value >= 0);
  const holds = (given) => {
    try {
      return isSound(READERS[name].read(given));
    } catch (error) {
      return error instanceof Invalid;
    }
  };
  fc.assert(fc.property(input, holds), { numRuns: 5000 });
});
