import type { ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { FastifyReply } from 'fastify';

/** A body that goes out chunk by chunk. The next is asked for once the socket has taken the last. */
export interface Chunks {
  chunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
  /** Each chunk overwrites the one before. */
  reusesMemory?: boolean;
}

/** A string has one character a byte. */
export type Payload = string | Buffer | Chunks | undefined;

const isWhole = (payload: Payload) => typeof payload !== 'object' || payload instanceof Uint8Array;

export function* chunksOf(bytes: Buffer, chunkBytes: number): Iterable<Buffer> {
  for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes);
}

/** Answers a request that has left the fast path. */
export async function sendByResponse(
  response: ServerResponse,
  status: number,
  headers: string[],
  payload: Payload,
): Promise<void> {
  response.writeHead(status, headers);
  if (isWhole(payload)) return void response.end(payload, 'latin1');
  for await (const chunk of payload.chunks) {
    if (response.destroyed) return;
    await new Promise((resolve) => response.write(chunk, resolve));
    // A fast reader never fills the socket, and must not have the process to itself.
    await nextTurn();
  }
  response.end();
}

/** Answers through Fastify, whose hooks see the answer and may add to it. */
export function sendByReply(reply: FastifyReply, status: number, headers: string[], payload: Payload): void {
  for (let i = 0; i < headers.length; i += 2) {
    const isRepeated = headers[i] === headers[i - 2];
    reply.header(headers[i], isRepeated ? [headers[i - 1], headers[i + 1]] : headers[i + 1]);
  }
  // Fastify would add a type to an empty body, and a charset to a string.
  const isBare = payload === '' && !reply.hasHeader('content-type');
  reply.code(status).send(isBare ? undefined : forFastify(payload));
}

export function forFastify(payload: Payload): Buffer | Readable | undefined {
  if (isWhole(payload)) return typeof payload === 'string' ? Buffer.from(payload, 'latin1') : payload;
  return Readable.from(paced(payload), { objectMode: false, highWaterMark: 0 });
}

async function* paced({ chunks, reusesMemory }: Chunks): AsyncIterable<Uint8Array> {
  for await (const chunk of chunks) {
    // A stream reads ahead.
    yield reusesMemory ? Buffer.from(chunk) : chunk;
    await nextTurn();
  }
}
