import { quote } from '../support/problem.js';
import { expected, type Field, Invalid, toNumber } from './fields.js';

const MILLISECONDS: [RegExp, number][] = [
  [/^(ms|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, 86_400_000],
  [/^(w|weeks?)$/i, 604_800_000],
];
const MAX_SECONDS = 1e10;
const MAX_TEXT_LENGTH = 40;

function secondsIn(input: unknown): number {
  const plain = toNumber(input);
  if (!Number.isNaN(plain) || typeof input !== 'string' || input.length > MAX_TEXT_LENGTH) return plain;
  let milliseconds = 0;
  const rest = input.replace(/(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)/gi, (_, amount: string, unit: string) => {
    if (unit === 'M') throw new Invalid(`is ambiguous as ${quote(input)}: write m for minutes, or d for days.`);
    milliseconds += Number(amount) * (MILLISECONDS.find(([pattern]) => pattern.test(unit))?.[1] ?? Number.NaN);
    return '';
  });
  return rest.trim() === '' ? milliseconds / 1000 : Number.NaN;
}

/** Reads a duration, and returns it in seconds. */
export function duration({ max = MAX_SECONDS, allowZero = false } = {}): Field<number> {
  return {
    schema: { type: ['string', 'number'] },
    read(input) {
      if (allowZero && toNumber(input) === 0) return 0;
      const seconds = secondsIn(input);
      if (seconds > max) throw expected(`at most ${max} seconds`, input);
      if (seconds > 0 || (allowZero && seconds === 0 && /\d/.test(String(input)))) return seconds;
      throw expected(`a duration${allowZero ? '' : ' above zero'}: seconds, or such as 500ms, 30s, 5m, 2h, 30d`, input);
    },
  };
}

const anyDuration = duration();

export const timeToLive: Field<number | 'never'> = {
  schema: anyDuration.schema,
  read: (input) => (typeof input === 'string' && /^\s*never\s*$/i.test(input) ? 'never' : anyDuration.read(input)),
};

/** Reads a size, and returns it in bytes. */
export function size(minimum: number, maximum = 2 ** 50): Field<number> {
  return {
    schema: { type: ['string', 'integer'] },
    read(input) {
      let bytes = toNumber(input);
      const short = typeof input === 'string' && input.length <= MAX_TEXT_LENGTH;
      const match = short ? /^([\d._]+)\s*(?:([kmgt])(i?))?(b?)$/i.exec(input.trim()) : null;
      if (match !== null && (match[2] || match[4])) {
        const [, amount, prefix = '', binary, suffix] = match;
        if (prefix && !binary && !suffix) {
          const unit = prefix.toUpperCase();
          throw new Invalid(`is ambiguous as ${quote(input)}: write ${amount}${unit}B or ${amount}${unit}iB.`);
        }
        const power = prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0;
        bytes = Math.round(toNumber(amount) * (binary ? 1024 : 1000) ** power);
      }
      if (!Number.isInteger(bytes)) throw expected('a size: bytes, or such as 64MB, 512MiB, 1.5GB', input);
      if (bytes < minimum || bytes > maximum) throw expected(`from ${minimum} to ${maximum} bytes`, input);
      return bytes;
    },
  };
}

// A space is taken for the plus of an offset, which is what an unescaped one becomes in a query.
const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):([0-5]\d):([0-5]\d|60)(\.\d{1,9})?(Z|[+ -]\d\d:\d\d)$/i;

function parseTimestamp(text: string): number {
  const match = RFC_3339.exec(text);
  if (match === null) return Number.NaN;
  const [, date, hours, minutes, seconds, fraction = '0', zone] = match;
  const midnight = new Date(`${date}T00:00:00Z`);
  // Date would roll the 30th of February over into March.
  if (midnight.getUTCDate() !== Number(date.slice(8))) return Number.NaN;
  const minute = Date.parse(`${date}T${hours}:${minutes}:00${zone.toUpperCase().replace(' ', '+')}`);
  return minute / 1000 + Number(seconds) + Number(fraction);
}

/** Reads a time, and returns it in Unix seconds. */
export const moment: Field<number> = {
  schema: { type: ['string', 'number'] },
  read(input) {
    const plain = toNumber(input);
    const seconds = Number.isNaN(plain) && typeof input === 'string' ? parseTimestamp(input) : plain;
    if (Number.isFinite(seconds) && seconds >= 0) return seconds;
    throw expected('Unix seconds, or an RFC 3339 time such as 2030-01-01T00:00:00Z', input);
  },
};
