import { Pool } from 'undici';
import { LarderConnectionError, LarderError, LarderTimeoutError } from './errors.js';
import type { ClientOptions, Value } from './types.js';

export interface Call {
  method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE';
  path: string;
  query?: Record<string, string | number | boolean | undefined>;
  headers?: Record<string, string | undefined>;
  body?: Value;
  /** Time on top of the client's timeout. */
  extraMs?: number;
}

export interface Answer {
  status: number;
  headers: Record<string, string | undefined>;
  body: Buffer;
}

/** HTTP to one server. Unlike fetch, it neither resolves the dots in a key nor unzips a value. */
export class Connection {
  private readonly pool: Pool;
  private readonly origin: string;
  private readonly basePath: string;
  private readonly authorization?: string;
  private readonly timeoutMs: number;

  constructor({ url = 'http://127.0.0.1:8080', token, timeoutMs = 5000, ca }: ClientOptions) {
    const { origin, pathname, password } = new URL(url);
    const secret = token ?? decodeURIComponent(password);
    this.origin = origin;
    this.basePath = pathname.replace(/\/$/, '');
    this.authorization = secret === '' ? undefined : `Bearer ${secret}`;
    this.timeoutMs = timeoutMs;
    this.pool = new Pool(origin, { connect: { ca }, headersTimeout: 0, bodyTimeout: 0 });
  }

  async send({ method, path, query = {}, headers, body, extraMs = 0 }: Call): Promise<Answer> {
    const pairs = Object.entries(query).flatMap(([name, value]) =>
      value === undefined ? [] : `${name}=${escapeText(String(value))}`,
    );
    const target = this.basePath + path + (pairs.length > 0 ? `?${pairs.join('&')}` : '');
    const limitMs = this.timeoutMs + extraMs;
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(), limitMs);
    const request = async (): Promise<Answer> => {
      const allHeaders = { ...headers, authorization: this.authorization };
      const response = await this.pool.request({
        method,
        path: target,
        headers: allHeaders,
        body,
        signal: deadline.signal,
      });
      return {
        status: response.statusCode,
        headers: response.headers as Answer['headers'],
        body: Buffer.from(await response.body.arrayBuffer()),
      };
    };
    try {
      // undici does not give up on an abort while it is still connecting.
      return await Promise.race([
        request(),
        new Promise<never>((_, reject) => deadline.signal.addEventListener('abort', reject)),
      ]);
    } catch (cause) {
      if (deadline.signal.aborted)
        throw new LarderTimeoutError('timeout', `${this.origin} did not answer within ${limitMs} ms.`);
      const { code, message } = cause as NodeJS.ErrnoException;
      if (code === 'UND_ERR_INVALID_ARG')
        throw new LarderError('bad_request', `The request cannot be sent: ${message}.`, undefined, { cause });
      throw new LarderConnectionError('unreachable', `Cannot reach ${this.origin}: ${message || code}`, undefined, {
        cause,
      });
    } finally {
      clearTimeout(timer);
    }
  }

  close(): Promise<void> {
    return this.pool.close();
  }
}

export function escapeText(text: string): string {
  if (!text.isWellFormed())
    throw new LarderError('invalid_key', 'The text is not valid Unicode: it has a lone surrogate.');
  return encodeURIComponent(text);
}

export function errorIn({ status, body }: Answer): LarderError {
  try {
    const { code, detail } = JSON.parse(body.toString());
    if (typeof code === 'string') return new LarderError(code as LarderError['code'], detail, status);
  } catch {}
  return new LarderError('bad_response', `The answer was ${status}, with no problem from Larder in it.`, status);
}

export function jsonIn<Body>(answer: Answer): Body {
  if (answer.status !== 200 || !answer.headers['content-type']?.startsWith('application/json')) throw errorIn(answer);
  return JSON.parse(answer.body.toString());
}
