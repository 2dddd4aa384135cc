import type { ProblemCode } from '../support/problem.js';

/** Any failure of a call. `code` is the server's, or `timeout`, `unreachable` or `bad_response`. */
export class LarderError extends Error {
  override name = 'LarderError';

  constructor(
    readonly code: ProblemCode | 'timeout' | 'unreachable' | 'bad_response',
    message: string,
    /** The HTTP status, if there was an answer. */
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
