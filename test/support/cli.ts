import { spawnSync } from 'node:child_process';
import { scratchFile } from '../../load/support/processes.js';
import { LARDER } from '../../load/support/servers.js';

export const fileWith = (contents, name = 'larder.yaml') => scratchFile(contents, name);

/** Runs the built command to its end. */
export function larder(args, { input } = {}) {
  const options = { encoding: 'utf8', input, timeout: 50_000 };
  return spawnSync(process.execPath, [LARDER, ...args], options);
}

/** The same text as editors save it. */
export const SPELLINGS = {
  'a byte-order mark': (text) => `\ufeff${text}`,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'no last line break': (text) => text.trimEnd(),
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'UTF-16 with no mark': (text) => Buffer.from(text, 'utf16le'),
};
