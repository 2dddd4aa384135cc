import type { Answer, AnswerHandler, HttpRequest, Transport } from './transport.js';

const UNSENT = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|ConnectionRefused)$/;
const CLOSED = /^(ECONNRESET|EPIPE|UND_ERR_SOCKET)$/;

/** Sends every request through a `fetch` function, which manages the connections. */
export class FetchTransport implements Transport {
  readonly keepsDots = false;
  readonly hasQuickToSpare = true;

  constructor(
    private readonly url: URL,
    private readonly fetcher: typeof fetch,
  ) {}

  send(request: HttpRequest, handler: AnswerHandler): () => void {
    const abort = new AbortController();
    this.exchange(request, abort.signal).then(
      (answer) => abort.signal.aborted || handler.onAnswer(answer),
      (error) => {
        const code = error?.cause?.code ?? error?.code;
        const how = UNSENT.test(code) ? 'unsent' : CLOSED.test(code) ? 'closed' : 'failed';
        if (!abort.signal.aborted) handler.onFailure(error?.cause ?? error, how);
      },
    );
    return () => abort.abort();
  }

  probe(request: HttpRequest, handler: AnswerHandler): () => void {
    return this.send(request, handler);
  }

  close(): void {}

  private async exchange({ method, path, headers: given, body }: HttpRequest, signal: AbortSignal): Promise<Answer> {
    const { fetcher } = this;
    // fetch unzips a body that has a Content-Encoding, so the server is asked to send that header under another name.
    const lines = Object.entries({ ...given, 'larder-raw': '1' }).filter(([, value]) => value !== undefined);
    // A string would be given a Content-Type that the caller did not ask for.
    const bytes = (typeof body === 'string' ? Buffer.from(body) : body) as RequestInit['body'];
    const response = await fetcher(this.url.origin + path, {
      method,
      headers: Object.fromEntries(lines),
      body: bytes,
      signal,
      redirect: 'manual',
    });
    const headers: Answer['headers'] = {};
    response.headers.forEach((value, name) => {
      headers[name] = value;
    });
    headers['content-encoding'] = headers['larder-content-encoding'];
    return { status: response.status, headers, body: Buffer.from(await response.arrayBuffer()) };
  }
}
