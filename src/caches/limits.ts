import { totalmem } from 'node:os';
import { size } from '../fields/units.js';

const MIB = 2 ** 20;

export const memoryLimit = size(MIB);

/** A server needs about 1.25 times its maxMemory, and 150 MiB besides. The default follows that rule. */
export function defaultMaxMemory(available = Math.min(totalmem(), process.constrainedMemory() || Infinity)): number {
  return Math.max(16 * MIB, Math.floor(Math.min(512 * MIB, available / 2, (available - 150 * MIB) / 1.25)));
}
