import { isUtf8 } from 'node:buffer';
import { MemorySink } from '../../store/memory-sink.js';
import { bytesOf } from '../../store/store.js';
import type { TransferKind } from '../../support/inflight.js';
import { messageOf, Problem, quote } from '../../support/problem.js';
import type { Eventually } from '../../support/streams.js';
import { detectEncoding } from '../../support/text.js';
import type { HttpExchange } from '../transport/exchange.js';
import { readBody } from '../transport/upload.js';

const MAX_DEPTH = 8;
const MAX_VALUES = 50_000;
/** A text this short is parsed quickly whatever its shape, and no field takes nested values. */
const HARMLESS_LENGTH = 8192;

export interface JsonBody {
  maxBytes: number;
  limitName: string;
}

/** Reads a body as JSON, whatever its Content-Type says. An empty body gives undefined. */
export function readJson(
  exchange: HttpExchange,
  { maxBytes, limitName }: JsonBody,
  use: (json: unknown) => Eventually<void>,
  kind: TransferKind = 'upload',
): void {
  const encoding = exchange.request.headers['content-encoding'];
  if (encoding && encoding.toLowerCase() !== 'identity' && exchange.body === exchange.request) {
    const detail = `A JSON body cannot be compressed, and this has Content-Encoding ${quote(encoding)}. Send it plain.`;
    throw new Problem('unsupported_encoding', detail, ['Accept-Encoding', 'identity']);
  }
  const checkLength = (bytes: number) => {
    if (bytes > maxBytes) throw new Problem('body_too_large', `The body is over ${limitName} (${maxBytes} bytes).`);
  };
  readBody(
    exchange,
    (declared) => MemorySink.open({ declared, inflight: exchange.transport.inflight, kind, checkLength }),
    (body) => use(parseJson(bytesOf(body))),
  );
}

function parseJson(bytes: Buffer): unknown {
  const text = decode(bytes);
  if (text.length > HARMLESS_LENGTH) checkShape(text);
  try {
    return JSON.parse(text);
  } catch (error) {
    if (text.trim() === '') return undefined;
    throw new Problem('invalid_json', `The body is not JSON: ${messageOf(error)}.`);
  }
}

function decode(bytes: Buffer): string {
  if (bytes[0] === 0x1f && bytes[1] === 0x8b)
    throw new Problem('invalid_json', 'The body is compressed with gzip. Send plain JSON.');
  const encoding = detectEncoding(bytes);
  if (encoding === 'utf-16le' || encoding === 'utf-16be') return new TextDecoder(encoding).decode(bytes);
  if (encoding === 'utf-32' || !isUtf8(bytes)) throw new Problem('invalid_json', 'The body must be JSON in UTF-8.');
  return bytes.toString('utf8', bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? 3 : 0);
}

/** Refuses, before it is parsed, a text that would hold the parser up. */
function checkShape(text: string): void {
  let depth = 0;
  let values = 0;
  for (let i = 0; i < text.length; i++) {
    const char = text[i];
    if (char === '"') i = endOfString(text, i);
    else if (char === '[' || char === '{') depth++;
    else if (char === ']' || char === '}') depth--;
    else if (char === ',') values++;
    if (depth > MAX_DEPTH) throw new Problem('invalid_json', `The JSON nests deeper than ${MAX_DEPTH} levels.`);
    if (values > MAX_VALUES)
      throw new Problem('invalid_json', `The JSON has over ${MAX_VALUES} values; a batch takes 1,000 items.`);
  }
}

function endOfString(text: string, opening: number): number {
  for (let quote = text.indexOf('"', opening + 1); quote >= 0; quote = text.indexOf('"', quote + 1)) {
    let backslashes = 0;
    while (text[quote - 1 - backslashes] === '\\') backslashes++;
    if (backslashes % 2 === 0) return quote;
  }
  return text.length;
}
