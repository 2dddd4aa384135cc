import { onTestFinished, vi } from 'vitest';
import { workers } from '../../src/disk/workers.js';
import { Inflight, Reservation, UNCOUNTED_BYTES } from '../../src/support/inflight.js';
import { Problem } from '../../src/support/problem.js';

/** Makes one system call, or one reservation of memory, fail. `arm` says which, counting from the next. */
export function injectFaults() {
  const fault = {
    code: undefined,
    skip: 0,
    /** The name of the call that failed, once one has. */
    fired: undefined,
    arm: (code, skip) => Object.assign(fault, { code, skip, fired: undefined }),
    disarm: () => Object.assign(fault, { code: undefined }),
  };
  const fires = (name) => {
    if (fault.code === undefined || (fault.code === 'memory') !== (name === 'reserve')) return false;
    if (fault.fired !== undefined || fault.skip-- > 0) return false;
    fault.fired = name;
    return true;
  };
  const { run } = workers;
  const { tryGrowing } = Reservation.prototype;
  const { wait } = Inflight.prototype;
  const spies = [
    vi.spyOn(workers, 'run').mockImplementation(async (call, parts) => {
      if (!fires(call[0])) return run.call(workers, call, parts);
      const error = Object.assign(new Error(fault.code), { code: fault.code });
      // A close that fails has still closed, and a write that fails may have written a part.
      if (['close', 'write', 'create'].includes(call[0])) await run.call(workers, call, parts).catch(() => {});
      throw error;
    }),
    vi.spyOn(Reservation.prototype, 'tryGrowing').mockImplementation(function (bytes) {
      return bytes > UNCOUNTED_BYTES && fires('reserve') ? false : tryGrowing.call(this, bytes);
    }),
    vi.spyOn(Inflight.prototype, 'wait').mockImplementation(function (...args) {
      const isRefused = fault.code === 'memory' && fault.fired !== undefined;
      return isRefused ? Promise.reject(new Problem('busy', 'No memory is free.')) : wait.apply(this, args);
    }),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  return fault;
}
