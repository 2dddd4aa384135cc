import { quote } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { trimmed } from './lines.js';
import type { Input, Reading } from './reading.js';
import { eachLine, isNamed, isRead, listed } from './reading.js';

/** A request line in quotes, wherever it stands. HTTP/0.9 and some formats leave the version out. */
export const REQUEST_LINE =
  /"([A-Z]{3,12}) +((?:\/|\*|[a-z][a-z0-9]*:\/\/)(?:[^\s"\\]|\\.)*|(?:[^\s"\\]|\\.)+(?= HTTP\/))[^"]*"?/;
export const FIELDS_LINE = /^\s*#\s*Fields:\s*(.*)/i;
export const MONITOR_LINE = /^\s*\+?\d+\.\d+ \[\d+ .*?\] (?=")/;

/** The scheme and the port make no difference to what is cached. */
const withoutScheme = (target: string) => target.replace(/^[a-z][a-z0-9]*:\/\/([^/?]*?)(:\d+)?(?=[/?]|$)/, '$1');

/** Where well-known formats have the answer's size: after the request line, or before it. */
const SIZE_AFTER = [
  // Envoy: the status, flags, bytes received, bytes sent, two durations.
  /^ \d{3} (?:-|[A-Z,]+) \d+ (\d+) \d+ [\d-]+ "/,
  // S3: the status, an error code, bytes sent.
  /^ \d{3} (?:-|[A-Za-z]+) (\d+|-) [\d-]+ \d+ /,
  // Common and combined.
  /^\s+\d{3}\s+(\d+|-)(?:\s|$)/,
];
const SIZE_BEFORE = [
  // HAProxy: five timers, the status, bytes.
  / -?\d+(?:\/[+-]?\d+){4} -?\d+ \+?(\d+) /,
  // AWS load balancers: two statuses, bytes received, bytes sent.
  / (?:\d{3}|-) (?:\d{3}|-) \d+ (\d+) $/,
];

function sizeIn(line: string, request: RegExpExecArray): string | undefined {
  const first = (patterns: RegExp[], text: string) => patterns.map((pattern) => pattern.exec(text)?.[1]).find(Boolean);
  return (
    first(SIZE_AFTER, line.slice(request.index + request[0].length)) ?? first(SIZE_BEFORE, line.slice(0, request.index))
  );
}

/** What is in quotes or brackets is one field. */
const fieldsOf = (line: string): string[] =>
  Array.from(
    line.matchAll(/"((?:[^"\\]|\\.)*)"|\[([^\]]*)\]|\S+/g),
    ([whole, quoted, bracketed]) => quoted ?? bracketed ?? whole,
  );

export async function readRequestLog(input: Input, wantsSizes: boolean): Promise<Reading> {
  const { bytesColumn } = input;
  if (bytesColumn !== undefined && !/^[1-9]\d*$/.test(bytesColumn))
    throw new UserError(`${input.path} does not name its fields. Give --bytes-column a number, counted from 1.`);
  const skipped = await eachLine(input, (line) => {
    const request = REQUEST_LINE.exec(line);
    if (request === null || !isRead(request[1])) return false;
    const size = () => (bytesColumn === undefined ? sizeIn(line, request) : fieldsOf(line)[Number(bytesColumn) - 1]);
    input.add(withoutScheme(request[2]), wantsSizes ? size() : undefined);
    return true;
  });
  return { description: 'an access log, by its GET and HEAD request lines', skipped };
}

/** The W3C extended format, as of CloudFront and IIS. The fields can change in the middle of a file. */
export async function readFieldsLog(input: Input): Promise<Reading> {
  const { path, column, bytesColumn } = input;
  let layout: ReturnType<typeof layoutOf> | undefined;
  const layoutOf = (names: string[]) => {
    const find = (...wanted: string[]) =>
      wanted.map((one) => names.findIndex((name) => isNamed(name, one))).find((at) => at >= 0) ?? -1;
    const chosen = (given: string) => {
      const at = /^\d+$/.test(given) ? Number(given) - 1 : find(given);
      if (at < 0 || at >= names.length)
        throw new UserError(`${path} has no field ${quote(given)}. It has ${listed(names)}.`);
      return at;
    };
    const key = column === undefined ? find('cs-uri', 'cs-url', 'c-uri', 'cs-uri-stem', 'cs-uri-path') : chosen(column);
    if (key < 0)
      throw new UserError(`${path} has no cs-uri-stem field. Choose the key with --column. It has ${listed(names)}.`);
    const isPath = column === undefined && /stem|path/i.test(names[key]);
    return {
      key,
      query: isPath ? find('cs-uri-query') : -1,
      host: isPath ? find('x-host-header', 'cs-host', 'cs(Host)') : -1,
      method: find('cs-method'),
      bytes: bytesColumn === undefined ? find('sc-bytes', 'bytes', 'sc-content-len') : chosen(bytesColumn),
    };
  };
  const skipped = await eachLine(input, (line) => {
    const names = FIELDS_LINE.exec(line)?.[1];
    if (names !== undefined) layout = layoutOf(names.trim().split(/\s+/));
    if (line.startsWith('#')) return true;
    if (layout === undefined) return false;
    const cells = line.includes('\t') ? line.split('\t') : fieldsOf(line);
    const cell = (at: number) => (cells[at] === '-' ? '' : trimmed(cells[at] ?? ''));
    const { key, query, host, method, bytes } = layout;
    if (cell(key) === '' || (method >= 0 && !isRead(cell(method).toUpperCase()))) return false;
    input.add(cell(host) + withoutScheme(cell(key)) + (cell(query) && `?${cell(query)}`), cells[bytes]);
    return true;
  });
  return { description: 'a log with a #Fields header, by its GET and HEAD lines', skipped };
}

const READS_ONE_KEY = /^(get|getex|getrange|hget|hmget|hgetall|smembers|lrange|zrange|json\.get)$/i;

export async function readMonitor(input: Input): Promise<Reading> {
  const skipped = await eachLine(input, (line) => {
    const start = MONITOR_LINE.exec(line);
    const [command = '', ...words] = start === null ? [] : fieldsOf(line.slice(start[0].length));
    const keys = /^mget$/i.test(command) ? words : words.slice(0, READS_ONE_KEY.test(command) ? 1 : 0);
    for (const key of keys) input.add(key || '""');
    return keys.length > 0 || line === 'OK';
  });
  return { description: "Redis's MONITOR output, by its reading commands", skipped };
}
