import { writeFileSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { Started, scratchFolder } from '../../load/support/processes.js';
import { until } from './http.js';

/** A real file system with these tmpfs options. Only the programs that are started under `wrap` see it. */
export async function smallDisk(options) {
  const dataDir = scratchFolder();
  const script = `mount -t tmpfs -o ${options} none ${dataDir}; echo mounted; exec sleep 600`;
  const holder = new Started(['unshare', '--map-root-user', '--mount', 'sh', '-ec', script]);
  onTestFinished(() => holder.stop('SIGKILL'));
  await until(() => holder.output).toContain('mounted');
  const { pid } = holder.child;
  return {
    dataDir,
    wrap: ['nsenter', `--target=${pid}`, '--user', '--mount', '--preserve-credentials'],
    /** Takes whatever is free, in blocks or in inodes. */
    fill() {
      try {
        for (let i = 0; ; i++) writeFileSync(`/proc/${pid}/root${dataDir}/filler-${i}`, Buffer.alloc(65_536));
      } catch (error) {
        if (error.code !== 'ENOSPC') throw error;
      }
    },
  };
}
