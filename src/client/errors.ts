import type { ProblemCode } from '../support/problem.js';

/** Any failure of a call. `code` is the server's, or `timeout`, `unreachable` or `bad_response`. */
export class LarderError extends Error {
  override name = 'LarderError';

  constructor(
    readonly code: ProblemCode | 'timeout' | 'unreachable' | 'bad_response',
    message: string,
    /** This is the HTTP status, if there was an answer. */
    readonly status?: number,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** No whole answer came in time. A write may still have happened. */
export class LarderTimeoutError extends LarderError {
  override name = 'LarderTimeoutError';
}

export class LarderConnectionError extends LarderError {
  override name = 'LarderConnectionError';
}

/** Whether an error says that the cache cannot serve for now, and not that the call was wrong. */
export function isOutage(error: unknown): boolean {
  if (!(error instanceof LarderError)) return false;
  const { code, status = 0 } = error;
  return code === 'timeout' || code === 'unreachable' || (status >= 500 && !code.startsWith('origin_'));
}
