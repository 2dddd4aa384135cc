import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync } from 'node:fs';

rmSync('dist', { recursive: true, force: true });
for (const project of ['.', 'src/console']) {
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project], { stdio: 'inherit' });
}
cpSync('src/console/static', 'dist/console', { recursive: true });
chmodSync('dist/cli/main.js', 0o755);
