import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import { request } from 'node:http';
import { request as secureRequest } from 'node:https';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { errorCode, messageOf, quote } from '../support/problem.js';
import { UserError } from '../support/text.js';

const SILENCE_MS = 60_000;

export type Query = Record<string, string | string[] | undefined>;

/** Sends the command line's requests to a server, or to the first of several that takes the connection. */
export class ServerConnection {
  private readonly urls: URL[];

  constructor(
    urls: string,
    private readonly token?: string,
  ) {
    this.urls = urls.split(',').map((given) => {
      const url = given.includes('://') ? given.trim() : `http://${given.trim()}`;
      if (URL.canParse(url) && /^https?:/i.test(url)) return new URL(url);
      throw new UserError(`${quote(given)} is not the URL of a server, such as http://localhost:8080.`);
    });
    if (token !== undefined && /[^ -~]/.test(token)) throw new UserError('LARDER_TOKEN must be printable ASCII.');
  }

  /** Resolves to the answer, whatever its status. `body` is called once the server is reached. */
  async send(
    method: string,
    path: string,
    query: Query = {},
    headers: OutgoingHttpHeaders = {},
    body?: () => Readable,
  ): Promise<IncomingMessage> {
    const pairs = Object.entries(query).flatMap(([name, values]) =>
      [values ?? []].flat().map((value): [string, string] => [name, value]),
    );
    const target = pairs.length === 0 ? path : `${path}?${new URLSearchParams(pairs)}`;
    const all = { ...headers, ...(this.token && { authorization: `Bearer ${this.token}` }) };
    let isConnected = false;
    for (const [i, url] of this.urls.entries()) {
      try {
        return await new Promise((resolve, reject) => {
          const options = {
            method,
            path: url.pathname.replace(/\/$/, '') + target,
            headers: all,
            agent: false,
            timeout: SILENCE_MS,
          };
          const sent = (url.protocol === 'https:' ? secureRequest : request)(url, options, resolve).on('error', reject);
          sent.on('socket', (socket) =>
            socket.once('connect', () => {
              isConnected = true;
              if (body === undefined) sent.end();
              else
                body()
                  .on('error', (error) => sent.destroy(error))
                  .pipe(sent);
            }),
          );
          // A pipe may pause a transfer for as long as it likes, so only the wait for the answer is limited.
          sent.on('timeout', () => (!isConnected || sent.writableFinished) && sent.destroy(new Error('it is silent')));
          sent.on('response', () => sent.setTimeout(0));
        });
      } catch (error) {
        if (!isConnected && i < this.urls.length - 1) continue;
        const cause = errorCode(error) ?? messageOf(error);
        throw new UserError(`No answer from ${url.origin} (${cause}). Name the server with --url or LARDER_URL.`);
      }
    }
    throw new UserError('Name the server with --url or LARDER_URL.');
  }

  async json<Answer>(method: string, path: string, query?: Query): Promise<Answer> {
    const response = await this.send(method, path, query);
    if (response.statusCode !== 200) throw (await refusalIn(response)).error;
    try {
      return JSON.parse(await text(response));
    } catch {
      throw new UserError('The answer is not JSON. Is that a Larder server?');
    }
  }
}

/** Reads an answer that is not a success. */
export async function refusalIn(response: IncomingMessage): Promise<{ isMiss: boolean; error: UserError }> {
  const problem: { code?: string; detail?: string } = await text(response)
    .then(JSON.parse)
    .catch(() => ({}));
  const hint = response.statusCode === 401 ? ' Set LARDER_TOKEN.' : '';
  return {
    isMiss: response.statusCode === 404 && problem?.code !== undefined && problem.code !== 'route_not_found',
    error: new UserError(`${problem?.detail ?? `The server answered ${response.statusCode}.`}${hint}`),
  };
}
