/** A system call and its arguments. */
export type SystemCall =
  | [name: 'open', path: string, flags: string]
  | [name: 'read' | 'write', descriptor: number, position: number]
  | [name: 'readFile' | 'create', path: string]
  | [name: 'truncate', descriptor: number, length: number]
  | [name: 'close' | 'modified', descriptor: number]
  | [name: 'rename', from: string, to: string]
  | [name: 'unlink', path: string];

/** The bytes of a read or a write, which lie either in a shared block or in the worker's own buffer. */
export type Extent = [isBlock: 0 | 1, start: number, length: number];

/** A call's result, or its error. */
export type SystemResult = number | { code: string; errno?: number };

/**
 * A worker's whole program, which is passed to it as text and so can use nothing around it. It makes the calls of a
 * message in order, and answers early if they are slow, so that other workers can take the rest.
 */
export function workerProgram(): void {
  const fs = process.getBuiltinModule('node:fs');
  const { parentPort, workerData } = process.getBuiltinModule('node:worker_threads');
  const { performance } = process.getBuiltinModule('node:perf_hooks');
  const memories = [new Uint8Array(workerData.shared), new Uint8Array(workerData.blocks)];
  // The function is a method, so that no build tool wraps it in a helper that the worker lacks.
  const files = {
    use(path: string, flags: string, use: (descriptor: number) => number): number {
      const descriptor = fs.openSync(path, flags, 0o600);
      try {
        return use(descriptor);
      } finally {
        fs.closeSync(descriptor);
      }
    },
  };
  parentPort?.on('message', (text: string) => {
    const results: SystemResult[] = [];
    const end = performance.now() + workerData.sliceMs;
    for (const [call, [isBlock, start, length]] of JSON.parse(text) as [SystemCall, Extent][]) {
      const memory = memories[isBlock];
      let result: SystemResult = 0;
      try {
        if (call[0] === 'open') result = fs.openSync(call[1], call[2], 0o600);
        else if (call[0] === 'read') result = fs.readSync(call[1], memory, start, length, call[2]);
        else if (call[0] === 'write') result = fs.writeSync(call[1], memory, start, length, call[2]);
        else if (call[0] === 'readFile')
          result = files.use(call[1], 'r', (file) => fs.readSync(file, memory, start, length, 0));
        else if (call[0] === 'create')
          files.use(call[1], 'w', (file) => {
            fs.writeFileSync(file, memory.subarray(start, start + length));
            return 0;
          });
        else if (call[0] === 'close') fs.closeSync(call[1]);
        else if (call[0] === 'modified') result = fs.fstatSync(call[1]).mtimeMs;
        else if (call[0] === 'truncate') fs.ftruncateSync(call[1], call[2]);
        else if (call[0] === 'rename') fs.renameSync(call[1], call[2]);
        else if (call[0] === 'unlink') fs.unlinkSync(call[1]);
      } catch (error) {
        const { code = 'EIO', errno } = error as NodeJS.ErrnoException;
        result = { code, errno };
      }
      results.push(result);
      if (performance.now() > end) break;
    }
    parentPort.postMessage(JSON.stringify(results));
  });
}
