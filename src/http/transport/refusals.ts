import type { IncomingMessage } from 'node:http';
import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { errorCode, Problem, quote } from '../../support/problem.js';
import { flushFastPath, requestOn, responseOn } from './fast-path.js';

export const PROBLEM_TYPE = 'application/problem+json';
export const MAX_HEADER_BYTES = 64 * 1024;
/** Only a request with tags in its query may use the rest of the header limit. */
const MAX_UNTAGGED_BYTES = 16 * 1024;

/** Formats a problem as in RFC 9457. The text is ASCII, so that it can be sent as Latin-1. */
export function problemBody({ status, code, message }: Pick<Problem, 'status' | 'code' | 'message'>): string {
  const json = JSON.stringify({ type: 'about:blank', title: STATUS_CODES[status], status, code, detail: message });
  return json.replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Throws for a request that Node's parser lets through, but that could be read in two ways or not at all. */
export function checkFraming({
  url = '',
  headers,
  rawHeaders,
  httpVersionMajor,
  httpVersionMinor,
}: IncomingMessage): void {
  let hosts = 0;
  let bytes = url.length;
  for (let i = 0; i < rawHeaders.length; i += 2) {
    const name = rawHeaders[i];
    bytes += name.length + rawHeaders[i + 1].length;
    if (name.length === 4 && (name === 'Host' || name.toLowerCase() === 'host')) hosts++;
  }
  if (bytes > MAX_UNTAGGED_BYTES && bytes - (url.match(/[?&]tags?=[^&]*/g) ?? []).join('').length > MAX_UNTAGGED_BYTES)
    throw headersTooLarge();
  if (hosts > 1 || (hosts === 0 && httpVersionMajor === 1 && httpVersionMinor === 1))
    throw new Problem('bad_request', `The request has ${hosts} Host headers. Send one.`);
  const { 'transfer-encoding': coding, expect } = headers;
  if (coding !== undefined && coding.toLowerCase() !== 'chunked') {
    // With chunked last the body's end is known, and only the coding is not (RFC 9112, 6.1 and 6.3).
    throw new Problem(
      /,\s*chunked$/i.test(coding) ? 'unsupported_transfer_encoding' : 'bad_request',
      `Transfer-Encoding can only be chunked, not ${quote(coding)}. Mark a compressed value with Content-Encoding.`,
    );
  }
  if (expect !== undefined && expect.toLowerCase() !== '100-continue')
    throw new Problem('expectation_failed', 'Expect can only be 100-continue.');
}

const LATE = 'ERR_HTTP_REQUEST_TIMEOUT';
const refused = new WeakSet<Socket>();

/** Answers what Node's parser refuses, in the form of every other error, after the requests ahead of it. */
export function answerClientError(error: Error, socket: Socket): void {
  if (errorCode(error) === LATE) unlessItHasArrived(socket, () => refuse(error, socket));
  else refuse(error, socket);
}

/** After a pause of this process, Node's timers run before it reads what came meanwhile. */
function unlessItHasArrived(socket: Socket, giveUp: () => void): void {
  const request = requestOn(socket);
  const { bytesWritten } = socket;
  setImmediate(() => {
    if (requestOn(socket) === request && socket.bytesWritten === bytesWritten) giveUp();
  });
}

function refuse(error: Error, socket: Socket): void {
  flushFastPath(socket);
  const code = errorCode(error) ?? '';
  const ahead = responseOn(socket);
  if (!socket.writable || !/^(HPE|ERR_HTTP)_/.test(code)) {
    socket.destroy();
  } else if (ahead?.req.complete) {
    // A request does not count as late while the server itself is holding it back.
    if (code === LATE || refused.has(socket)) return;
    refused.add(socket);
    ahead.once('close', () => refused.delete(socket) && refuse(error, socket));
  } else if (ahead?.headersSent) {
    socket.destroy();
  } else {
    const problem = problemFor(code, error.message);
    const body = problemBody(problem);
    const head = `HTTP/1.1 ${problem.status} ${STATUS_CODES[problem.status]}\r\nConnection: close\r\nContent-Type: ${PROBLEM_TYPE}`;
    socket.end(`${head}\r\nContent-Length: ${body.length}\r\n\r\n${body}`, () => socket.destroy());
  }
}

function problemFor(code: string, message: string): Problem {
  if (code === 'HPE_HEADER_OVERFLOW') return headersTooLarge();
  if (code === LATE)
    return new Problem(
      'request_timeout',
      'The request did not arrive in time (stallTimeout for headers, requestTimeout for all).',
    );
  return new Problem('bad_request', `This is not valid HTTP (${message}).`);
}

function headersTooLarge(): Problem {
  const limits = `${MAX_UNTAGGED_BYTES} bytes, or ${MAX_HEADER_BYTES} with tags`;
  return new Problem('headers_too_large', `The URL and headers are over ${limits}. A key has at most 1024.`);
}
