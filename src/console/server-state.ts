import { call } from './api.js';
import { element, facts, find } from './dom.js';
import { bytes, seconds } from './format.js';

interface Status {
  version: string;
  uptimeSeconds: number;
  memory?: { bytes: number; maxBytes: number };
  disk?: { freeBytes: number; totalBytes: number; isFull: boolean };
}

interface Peer {
  url: string;
  state: string;
  agrees: boolean;
}

/** Shows the state of the server that answers, and returns what the rest of the page needs of it. */
export async function showServer(): Promise<{ isDiskFull: boolean; isPeerAway: boolean }> {
  const [{ version, uptimeSeconds, memory, disk }, { peers }] = await Promise.all([
    call<Status>('GET', 'status'),
    call<{ peers: Peer[] }>('GET', 'cluster'),
  ]);
  const away = peers.filter(({ state }) => state !== 'up');
  const pairs: [string, string][] = [
    ['Version', version],
    ['Up for', seconds(uptimeSeconds)],
  ];
  if (memory) pairs.push(['Memory', `${bytes(memory.bytes)} of ${bytes(memory.maxBytes)}`]);
  if (disk) pairs.push(['Disk', `${bytes(disk.freeBytes)} free of ${bytes(disk.totalBytes)}`]);
  if (peers.length > 0) pairs.push(['Servers', `${peers.length - away.length} of ${peers.length} up`]);
  const warnings = [
    ...away.map(({ url, state }) => `${url} is ${state}.`),
    ...(away.length > 0 ? ['The figures below are those of one server.'] : []),
    ...peers.filter(({ agrees }) => !agrees).map(({ url }) => `${url} has a different list of peers.`),
    ...(disk?.isFull ? ['The disk is full.'] : []),
  ];
  find('#server').replaceChildren(element('dl', '', ...facts(pairs)), element('p', 'error', warnings.join(' ')));
  return { isDiskFull: disk?.isFull === true, isPeerAway: away.length > 0 };
}
