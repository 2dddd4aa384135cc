const STATUS_BY_CODE = {
  bad_request: 400,
  digest_mismatch: 400,
  invalid_batch: 400,
  invalid_cache_name: 400,
  invalid_header: 400,
  invalid_json: 400,
  invalid_key: 400,
  invalid_parameter: 400,
  invalid_settings: 400,
  unknown_parameter: 400,
  unauthorized: 401,
  cross_site: 403,
  forbidden: 403,
  foreign_host: 403,
  cache_not_found: 404,
  key_not_found: 404,
  route_not_found: 404,
  method_not_allowed: 405,
  request_timeout: 408,
  advisor_off: 409,
  counter_overflow: 409,
  lease_lost: 409,
  not_a_counter: 409,
  settings_conflict: 409,
  too_many_caches: 409,
  precondition_failed: 412,
  body_too_large: 413,
  response_too_large: 413,
  value_too_large: 413,
  unsupported_encoding: 415,
  range_not_satisfiable: 416,
  expectation_failed: 417,
  headers_too_large: 431,
  internal_error: 500,
  unsupported_transfer_encoding: 501,
  origin_failed: 502,
  peer_failed: 502,
  busy: 503,
  shard_down: 503,
  shutting_down: 503,
  origin_timeout: 504,
  storage_failed: 507,
} as const;

export type ProblemCode = keyof typeof STATUS_BY_CODE;
export const PROBLEM_CODES = Object.keys(STATUS_BY_CODE) as ProblemCode[];

/** A failure that the user can act on: its message says what to change, and no stack trace is shown. */
export class Problem extends Error {
  override readonly name = 'Problem';
  readonly status: number;

  constructor(
    readonly code: ProblemCode,
    detail: string,
    readonly headers: string[] = [],
  ) {
    super(detail);
    this.status = STATUS_BY_CODE[code];
  }
}

/** Quotes user text for a message, short and on one line. */
export function quote(value: unknown): string {
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'a list' : 'a mapping';
  if (typeof value !== 'string') return String(value);
  return JSON.stringify(value.length > 80 ? `${value.slice(0, 77)}...` : value);
}

export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.message || errorCode(error) || error.name;
}

export function errorCode(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}
