import { cacheName } from '../../caches/settings.js';
import type { Field, Fields, Values } from '../../fields/fields.js';
import { Invalid, nearest } from '../../fields/fields.js';
import type { ProblemCode } from '../../support/problem.js';
import { Problem, quote } from '../../support/problem.js';

const NEEDS_DECODING = /[%\x80-\xff]/;

/** Percent-decodes once, and returns undefined unless the result is UTF-8. Raw bytes count as if they were escaped. */
export function percentDecode(text: string): string | undefined {
  if (!NEEDS_DECODING.test(text)) return text;
  try {
    return decodeURIComponent(text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`));
  } catch {
    return undefined;
  }
}

/** Reads one value of a request; a wrong one is a 400 with this code. */
export function readField<Value>(code: ProblemCode, name: string, field: Field<Value>, input: unknown): Value {
  try {
    return field.read(input);
  } catch (error) {
    throw error instanceof Invalid ? new Problem(code, error.under(name).message) : error;
  }
}

/** Reads a query strictly, so that a typo such as `?tll=60` cannot store a value for ever. */
export function readQuery<Shape extends Fields>(url: string, fields: Shape): Values<Shape> {
  const values: Record<string, unknown> = {};
  let lists: Map<string, Set<string>> | undefined;
  for (let start = url.indexOf('?') + 1; start > 0; ) {
    const next = url.indexOf('&', start);
    const pair = next < 0 ? url.slice(start) : url.slice(start, next);
    start = next + 1;
    if (pair === '') continue;
    const equals = pair.indexOf('=');
    const name = decodePart(equals < 0 ? pair : pair.slice(0, equals));
    if (!Object.hasOwn(fields, name)) throw unknownParameter(name, Object.keys(fields));
    const text = equals < 0 ? '' : decodePart(pair.slice(equals + 1));
    if (fields[name].repeats) {
      lists ??= new Map();
      lists.set(name, (lists.get(name) ?? new Set<string>()).add(text));
    } else if (name in values) throw new Problem('invalid_parameter', `${name} is given twice.`);
    else values[name] = readField('invalid_parameter', name, fields[name], text);
  }
  if (lists)
    for (const [name, texts] of lists) values[name] = readField('invalid_parameter', name, fields[name], [...texts]);
  return values as Values<Shape>;
}

function decodePart(part: string): string {
  const text = percentDecode(part.includes('+') ? part.replaceAll('+', ' ') : part);
  if (text === undefined)
    throw new Problem('invalid_parameter', 'The query is not percent-encoded UTF-8. Write a % as %25.');
  return text;
}

function unknownParameter(name: string, known: string[]): Problem {
  const advice =
    known.length === 0
      ? 'This request takes none.'
      : `Did you mean ${nearest(name, known)}? It takes ${known.join(', ')}.`;
  return new Problem('unknown_parameter', `${quote(name)} is not a parameter here. ${advice}`);
}

export function readCacheName(name: string | undefined): string {
  return readField('invalid_cache_name', 'ns', cacheName, name);
}

export function methodNotAllowed(method: string | undefined, allowed: string[]): Problem {
  return new Problem('method_not_allowed', `${method} is not allowed here. Use ${allowed.join(', ')}.`, [
    'Allow',
    allowed.join(', '),
  ]);
}
