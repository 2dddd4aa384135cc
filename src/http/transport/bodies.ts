import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import type { HttpExchange } from './exchange.js';

const UNPARSED = { 'content-type': 'application/octet-stream' };
const hidden = new WeakSet<FastifyRequest>();

/** Keeps Fastify from parsing or refusing a body for its Content-Type. The raw request keeps the header. */
function hideType(request: FastifyRequest): void {
  if (request.raw.headers['content-type'] === undefined) return;
  request.headers = UNPARSED;
  hidden.add(request);
}

function passUnknownTypes(app: FastifyInstance, note: (request: FastifyRequest, payload: Readable) => void): void {
  app.addContentTypeParser('*', (request, payload, done) => {
    if (hidden.delete(request)) request.headers = {};
    note(request, payload);
    done(null);
  });
}

/** Leaves the bodies of this scope's requests for `readBody`, whatever their type. */
export function leaveBodiesUnread(app: FastifyInstance, exchangeOf: (request: FastifyRequest) => HttpExchange): void {
  app.removeAllContentTypeParsers();
  passUnknownTypes(app, (request, payload) => {
    exchangeOf(request).body = payload;
  });
  app.addHook('preParsing', (request, _reply, payload, done) => {
    if (request.method !== 'GET' && request.method !== 'HEAD') hideType(request);
    done(null, payload);
  });
}

/**
 * This serves the routes that an embedder adds. Fastify parses JSON and text into `request.body` as usual, and the same
 * bytes can still be read from `request.raw`. A route with no body schema gets even a body that Fastify would refuse.
 */
export function shareBodies(
  app: FastifyInstance,
  isAdded: (request: FastifyRequest) => HttpExchange | undefined,
): void {
  passUnknownTypes(app, () => {});
  app.addHook('preParsing', (request, _reply, payload, done) => {
    const exchange = isAdded(request);
    exchange?.allowBody();
    const type = /^(application\/json|text\/plain) *(;|$)/i.exec(request.raw.headers['content-type'] ?? '')?.[1];
    if (exchange === undefined || type === undefined || payload !== request.raw) return done(null, payload);
    const { bodyLimit, schema } = request.routeOptions;
    copyBody(request.raw, exchange.declaredLength, bodyLimit, (bytes) => {
      const isRefused = bytes.length > bodyLimit || (/json/i.test(type) && !isJson(bytes));
      if (isRefused && schema?.body === undefined) hideType(request);
      done(null, Readable.from([bytes], { objectMode: false }));
    });
  });
}

/** Reads a body, or enough to pass `limit`, and puts it back before the stream can end. */
function copyBody(
  body: IncomingMessage,
  length: number | undefined,
  limit: number,
  use: (bytes: Buffer) => void,
): void {
  const chunks: Buffer[] = [];
  let read = 0;
  const finish = () => {
    const bytes = Buffer.concat(chunks);
    body.off('readable', take).off('end', finish);
    if (!body.readableEnded) body.unshift(bytes);
    use(bytes);
  };
  const take = () => {
    for (let chunk = body.read(); chunk !== null; chunk = body.read()) {
      chunks.push(chunk);
      read += chunk.length;
    }
    if (body.complete || read === length || read > limit) finish();
  };
  if (length === 0) use(Buffer.alloc(0));
  else body.on('readable', take).on('end', finish);
}

function isJson(bytes: Buffer): boolean {
  try {
    JSON.parse(bytes.toString());
    return true;
  } catch {
    return false;
  }
}
