import fc from 'fast-check';
import { afterAll } from 'vitest';
import { cleanUp } from '../../load/support/processes.js';

fc.configureGlobal({ seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 60) });
afterAll(cleanUp);
