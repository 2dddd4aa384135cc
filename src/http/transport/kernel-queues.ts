import { readFile } from 'node:fs/promises';
import type { Socket } from 'node:net';

const ROW = /^ *\d+: \w+:(\w{4}) \w+:(\w{4}) \w\w (\w+:\w+)/gm;

const portsKey = (a = 0, b = 0) => Math.min(a, b) * 2 ** 16 + Math.max(a, b);

/**
 * Returns a text for each socket that changes as its client reads. Linux wakes a writer only once a third of its buffer
 * has drained, which can take a slow reader longer than stallTimeout. The kernel's table of sockets shows each step.
 * Other systems have no such table, and there the texts are empty.
 */
export async function kernelQueuesOf(sockets: Socket[]): Promise<string[]> {
  const keys = sockets.map((socket) => portsKey(socket.localPort, socket.remotePort));
  const rows = new Map(keys.map((key): [number, string[]] => [key, []]));
  for (const table of ['/proc/net/tcp', '/proc/net/tcp6']) {
    const text = await readFile(table, 'latin1').catch(() => '');
    for (const [, local, remote, queues] of text.matchAll(ROW))
      rows.get(portsKey(Number.parseInt(local, 16), Number.parseInt(remote, 16)))?.push(queues);
  }
  return keys.map((key) => `${rows.get(key)?.sort()}`);
}
