import { existsSync, mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Started } from './processes.js';

export const RELEASES = ['18c47ad', '88b8b4e'];

/** Builds an earlier commit of this repository, once for the machine, and returns its folder. */
export async function buildCommit(commit: string): Promise<string> {
  const id = (await new Started(['git', 'rev-parse', '--verify', `${commit}^{commit}`]).result()).trim();
  const folder = join(tmpdir(), `larder-build-${id}`);
  if (existsSync(join(folder, 'built'))) return folder;
  mkdirSync(folder, { recursive: true });
  const script = 'git archive "$0" | tar -x -C "$1" && cd "$1" && npm ci --no-audit --no-fund && touch built';
  await new Started(['bash', '-eo', 'pipefail', '-c', script, id, folder]).result();
  return folder;
}

export const mainIn = (folder: string): string => join(folder, 'dist/cli/main.js');
