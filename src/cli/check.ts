import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { dirname, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import type { Config } from '../config/server-settings.js';
import { isLoopback } from '../http/access/gate.js';
import { withTlsFiles } from '../http/transport/listener.js';
import { messageOf } from '../support/problem.js';
import { UserError } from '../support/text.js';

/** Throws for whatever on this machine would stop a start. It changes nothing, so a server may be running meanwhile. */
export function checkMachine({ tls, dataDir, host }: Config): void {
  if (tls !== undefined) withTlsFiles(tls, createSecureContext);
  if (dataDir !== undefined) checkWritable(dataDir);
  const addresses = Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []);
  if (isIP(host) === 4 && !isLoopback(host) && ![...addresses, '0.0.0.0'].includes(host))
    throw new UserError(`Cannot listen on ${host}: this machine has no such address.`);
}

function checkWritable(folder: string): void {
  let existing = resolve(folder);
  while (!existsSync(existing)) existing = dirname(existing);
  try {
    if (!statSync(existing).isDirectory()) throw new Error(`${existing} is not a folder`);
    accessSync(existing, constants.W_OK | constants.X_OK);
  } catch (error) {
    throw new UserError(`Cannot write to dataDir ${folder}: ${messageOf(error)}`);
  }
}
