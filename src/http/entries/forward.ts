import type { IncomingHttpHeaders } from 'node:http';
import { PassThrough } from 'node:stream';
import type { Cluster } from '../../cluster/cluster.js';
import { cutOff, FORWARDED_HEADER, inDoubt } from '../../cluster/messages.js';
import type { Peer } from '../../cluster/peer.js';
import { MemorySink } from '../../store/memory-sink.js';
import { bytesOf } from '../../store/store.js';
import { UNCOUNTED_BYTES } from '../../support/inflight.js';
import type { RequestContext } from '../routing/context.js';
import { readBody } from '../transport/upload.js';

/** These headers concern one connection, or a check that this server has already made. */
const NOT_PASSED_ON =
  /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings|expect|host|date|content-length|origin|sec-fetch-site|access-control-allow-origin|access-control-expose-headers)$/;

/**
 * Forwards a request for a key to its owner, or calls `serveHere` if this server is the owner. It returns at once, and
 * throws or answers any failure.
 */
export function routeToOwner(
  context: RequestContext,
  cluster: Cluster,
  url: string,
  ns: string,
  key: string,
  serveHere: () => void,
): void {
  const { http, request } = context;
  const pending = cluster.pending(ns, [{ key }]);
  if (pending !== undefined) {
    http.leaveFastPath();
    // A caller that has gone was told that its request failed, so it must not take effect now.
    http.follow(pending.then(() => http.isGone || routeToOwner(context, cluster, url, ns, key, serveHere)));
    return;
  }
  const owner = cluster.ownerOf(ns, key);
  if (owner === undefined) serveHere();
  else if (request.headers[FORWARDED_HEADER] !== undefined) throw inDoubt('the one that forwarded the request');
  else if (http.declaredLength === 0) http.follow(forward(context, owner, url, null));
  else if ((http.declaredLength ?? Infinity) > UNCOUNTED_BYTES) http.follow(forward(context, owner, url));
  else {
    const open = (declared?: number) =>
      MemorySink.open({ declared, inflight: http.transport.inflight, kind: 'forward', checkLength() {} });
    readBody(http, open, (body) => forward(context, owner, url, bytesOf(body)));
  }
}

function passedOn(headers: IncomingHttpHeaders): string[] {
  const lines: string[] = [];
  for (const name in headers)
    if (!NOT_PASSED_ON.test(name)) for (const value of [headers[name] ?? []].flat()) lines.push(name, value);
  return lines;
}

/** Without `bytes`, the body is streamed. So is a large answer, which means that neither is ever held in memory. */
async function forward(context: RequestContext, owner: Peer, path: string, bytes?: Buffer | null): Promise<void> {
  const { http, request } = context;
  const headers = [...passedOn(request.headers), FORWARDED_HEADER, '1'];
  if (bytes === undefined && http.declaredLength !== undefined)
    headers.push('content-length', `${http.declaredLength}`);
  const abort = new AbortController();
  const stopWatching = http.onClose(() => abort.abort());
  const streamed = () => {
    http.allowBody();
    return http.body.pipe(new PassThrough().on('error', () => {}));
  };
  const method = request.method as string;
  const optionsOf = () => ({
    method,
    path,
    headers,
    body: bytes === undefined ? streamed() : bytes,
    signal: abort.signal,
    // undici would otherwise close its connection after a HEAD.
    reset: bytes === undefined ? undefined : false,
  });
  const {
    statusCode: status,
    headers: answered,
    body,
  } = await owner.request(optionsOf, bytes !== undefined).finally(() => {
    if (bytes === undefined) http.body.unpipe().resume();
  });
  const lines = passedOn(answered);
  const length = answered['content-length'];
  try {
    if (method === 'HEAD' || status === 204 || status === 304) {
      await body.dump();
      http.send(status, length === undefined ? lines : [...lines, 'content-length', `${length}`]);
    } else if (Number(length) <= UNCOUNTED_BYTES) {
      const text = Buffer.from(await body.arrayBuffer()).toString('latin1');
      if (status >= 400) http.refuse(status, lines, text);
      else http.send(status, lines, text);
    } else {
      await http.sendStream(
        status,
        length === undefined ? lines : [...lines, 'content-length', `${length}`],
        chunksFrom(owner, body),
      );
      body.destroy();
    }
  } catch (error) {
    throw cutOff(owner, error);
  } finally {
    stopWatching();
  }
}

async function* chunksFrom(owner: Peer, body: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  try {
    yield* body;
  } catch (error) {
    throw cutOff(owner, error);
  }
}
