#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { setFlagsFromString } from 'node:v8';
import { loadConfig, SETTING_FLAGS } from '../config/load.js';
import { visibleConfig } from '../config/server-settings.js';
import { nearest } from '../fields/fields.js';
import { errorCode, quote } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { VERSION } from '../support/version.js';
import { HELP } from './help.js';
import type { Flags } from './remote.js';
import { withoutControls } from './terminal.js';

interface Command {
  flags: string[];
  /** The names of its arguments. One in brackets may be left out. */
  words?: string[];
  /** Whether it talks to a server. Then exit status 1 means a miss, and 2 an error. */
  isRemote?: boolean;
  run(flags: Flags, words: string[]): Promise<void> | void;
}

/** These are flags that may stand alone, meaning true. */
const SWITCHES = ['help', 'version', 'json', 'header', 'access-log', 'auto-create', 'lane', 'all', 'peek'];
/** Flags that may be repeated, which is the same as joining their values with commas. */
const LISTS = ['size', 'max-bytes', 'policy', 'tag', 'tags'];
const SHORT_FLAGS: Record<string, string> = { h: 'help', v: 'version', c: 'config', p: 'port' };

const remote = (name: string, words: string[], flags: string[]): Command => ({
  flags: ['url', 'json', ...flags],
  words,
  isRemote: true,
  run: async (...input) => (await import('./remote.js')).runRemote(name, ...input),
});

const COMMANDS: Record<string, Command> = {
  serve: {
    flags: ['config', ...SETTING_FLAGS],
    async run(flags) {
      // The kernel drops a signal to process 1 that has no handler, so these come before any slow work. They stay,
      // because npm passes on a Ctrl-C that the terminal has already sent, which must not cut the snapshot short.
      const signalled = new Promise<string>((resolve) => {
        for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, resolve);
      });
      const warnings: string[] = [];
      const config = loadConfig(flags, process.env, (warning) => warnings.push(warning));
      // Requests leave little behind, so a young generation that grew to 48 MiB would only be idle memory.
      // Forwarded batches do outlive a small one, so a cluster with memory to spare lets it grow.
      if (config.peers.length === 0 || config.maxMemory < 2 ** 28) setFlagsFromString('--semi-space-growth-factor=1');
      await (await import('./serve.js')).serve(config, () => loadConfig(flags, process.env), warnings, signalled);
    },
  },
  check: {
    flags: SETTING_FLAGS,
    words: ['FILE'],
    async run(flags, [file]) {
      const config = loadConfig({ ...flags, config: file }, process.env, (warning) =>
        console.error(`larder: ${warning}`),
      );
      (await import('./check.js')).checkMachine(config);
      console.log(JSON.stringify(visibleConfig(config), null, 2));
    },
  },
  simulate: {
    flags: ['size', 'max-bytes', 'bytes-column', 'policy', 'json', 'svg', 'format', 'column', 'header', 'seed'],
    words: ['TRACE'],
    run: async (flags, [trace]) => (await import('./simulate.js')).runSimulate(trace, flags),
  },
  get: remote('get', ['CACHE', 'KEY'], ['peek']),
  put: remote('put', ['CACHE', 'KEY', '[VALUE]'], ['ttl', 'expiry', 'priority', 'tags', 'admit', 'content-type']),
  delete: remote('delete', ['CACHE', 'KEY'], []),
  keys: remote('keys', ['CACHE'], ['prefix', 'tag', 'limit']),
  invalidate: remote('invalidate', ['CACHE'], ['prefix', 'tag', 'all']),
  caches: remote('caches', [], []),
  top: remote('top', ['CACHE'], ['by', 'limit']),
};

function readArguments(args: string[]): { flags: Flags; words: string[] } {
  const valued = Object.values(COMMANDS).flatMap(({ flags }) => flags.filter((flag) => !SWITCHES.includes(flag)));
  const options = Object.fromEntries([...valued, 'c', 'p'].map((flag) => [flag, { type: 'string' as const }]));
  const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
  const flags: Flags = Object.create(null);
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const name = Object.hasOwn(SHORT_FLAGS, token.name) ? SHORT_FLAGS[token.name] : token.name;
    if (valued.includes(name) && (token.value ?? '--').startsWith('--'))
      throw new UserError(`--${name} needs a value.`);
    flags[name] = LISTS.includes(name) && name in flags ? `${flags[name]},${token.value}` : (token.value ?? 'true');
  }
  return { flags, words: positionals };
}

async function main(args: string[]): Promise<void> {
  const { flags, words } = readArguments(args);
  const [name = 'serve', ...rest] = words;
  if (flags.help || name === 'help') return console.log(HELP);
  if (flags.version) return console.log(VERSION);
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  const unknown = Object.keys(flags).find((flag) => !(command ?? COMMANDS.serve).flags.includes(flag));
  if (unknown !== undefined) {
    throw new UserError(
      `--${unknown} is not a flag here. Did you mean --${nearest(unknown, (command ?? COMMANDS.serve).flags)}?`,
    );
  }
  if (command === undefined)
    throw new UserError(`${quote(name)} is not a command. Use ${Object.keys(COMMANDS).join(', ')}; see --help.`);
  const { words: expected = [] } = command;
  if (rest.length < expected.filter((word) => !word.startsWith('[')).length)
    throw new UserError(`Usage: larder ${name} ${expected.join(' ')}`);
  const extra = rest[expected.length];
  if (extra !== undefined) throw new UserError(`${name} does not take ${quote(extra)}; see --help.`);
  await command.run(flags, rest);
}

process.stdout.on('error', (error) => {
  if (errorCode(error) !== 'EPIPE') throw error;
});

main(process.argv.slice(2)).catch((error) => {
  const name = process.argv.slice(2).find((word) => Object.hasOwn(COMMANDS, word));
  const isRemote = COMMANDS[name ?? 'serve'].isRemote === true;
  if (!(error instanceof UserError || isRemote)) throw error;
  console.error(`larder: ${isRemote ? withoutControls(error.message) : error.message}`);
  process.exitCode = isRemote ? 2 : 1;
});
