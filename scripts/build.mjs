import { execFileSync, execSync } from 'node:child_process';
import { chmodSync, cpSync, existsSync, rmSync, writeFileSync } from 'node:fs';

const COMPILER = 'node_modules/typescript/bin/tsc';

// `npm install --global` from a git URL runs this before it has installed anything here.
if (!existsSync(COMPILER)) {
  execSync('npm ci --global=false --prefix=. --include=dev --ignore-scripts --no-audit --no-fund', {
    stdio: 'inherit',
  });
}
rmSync('dist', { recursive: true, force: true });
for (const project of ['.', 'tsconfig.cjs.json', 'src/console']) {
  execFileSync(process.execPath, [COMPILER, '-p', project], { stdio: 'inherit' });
}
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
cpSync('src/console/static', 'dist/console', { recursive: true });
chmodSync('dist/cli/main.js', 0o755);
