export interface HttpRequest {
  method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'PATCH' | 'DELETE';
  /** The path includes the query. */
  path: string;
  headers?: Record<string, string | undefined>;
  body?: string | Uint8Array;
  /** The request may keep its connection for long, so it uses none that quick requests need. */
  isSlow?: boolean;
  /** Sending the request twice does no harm. */
  isRepeatable?: boolean;
}

export interface Answer {
  status: number;
  headers: Record<string, string | undefined>;
  body: Buffer;
}

export interface AnswerHandler {
  onAnswer(answer: Answer): void;
  /** `unsent`: the request never left. `closed`: its connection ended before any answer. `failed`: anything else. */
  onFailure(cause: unknown, how: 'unsent' | 'closed' | 'failed'): void;
}

/** Carries requests to one server. */
export interface Transport {
  /** Whether a path reaches the server as it is written. fetch resolves the segments `.` and `..`. */
  readonly keepsDots: boolean;
  /** Whether so few quick requests are under way that a slow one would hold up none. */
  readonly hasQuickToSpare: boolean;
  /** The handler is called once, and never before this returns. The returned function abandons the request. */
  send(request: HttpRequest, handler: AnswerHandler): () => void;
  /** Opens a connection of its own, which does not keep the process alive. */
  probe(request: HttpRequest, handler: AnswerHandler): () => void;
  close(): void;
}
