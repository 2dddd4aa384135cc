import type { IncomingHttpHeaders } from 'node:http';
import { Problem } from '../../support/problem.js';

const ONE_RANGE = /^bytes=[ \t,]*(\d*)-(\d*)[ \t,]*$/i;

/**
 * Returns the start and the end of the range that a GET asks for (RFC 9110, section 14). It returns undefined for the
 * whole value, which is also the answer to several ranges, a malformed one, and an If-Range that does not match.
 */
export function rangeOf(
  headers: IncomingHttpHeaders,
  length: number,
  etag: string | undefined,
): [number, number] | undefined {
  const [, first, last] = ONE_RANGE.exec(headers.range ?? '') ?? [];
  const ifRange = headers['if-range'];
  if (!(first || last) || (ifRange !== undefined && ifRange !== etag)) return undefined;
  if (first !== '' && last !== '' && BigInt(last) < BigInt(first)) return undefined;
  if (first === '' && Number(last) > 0 && length === 0) return undefined;
  const start = first === '' ? Math.max(0, length - Number(last)) : Number(first);
  if (start >= length)
    throw new Problem('range_not_satisfiable', `The value has only ${length} bytes.`, [
      'Content-Range',
      `bytes */${length}`,
    ]);
  return [start, first === '' || last === '' ? length : Math.min(length, Number(last) + 1)];
}
