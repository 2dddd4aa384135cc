import { dirname, resolve } from 'node:path';
import { Invalid, nearest } from '../fields/fields.js';
import { UserError } from '../support/text.js';
import { ConfigFile } from './file.js';
import {
  type Config,
  type GivenConfig,
  givenConfig,
  resolveConfig,
  SIMPLE_FIELDS,
  STARTER_CACHES,
} from './server-settings.js';

type SimpleName = keyof typeof SIMPLE_FIELDS;
const SIMPLE_NAMES = Object.keys(SIMPLE_FIELDS) as SimpleName[];

const flagOf = (setting: string) => setting.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
const variableOf = (setting: string) => `LARDER_${flagOf(setting).replaceAll('-', '_').toUpperCase()}`;

export const SETTING_FLAGS = SIMPLE_NAMES.map(flagOf);
const VARIABLES = ['config', ...SIMPLE_NAMES].map(variableOf);
/** What Kubernetes and Docker links inject for a service whose name starts with larder. */
const SERVICE_LINK = /^LARDER_(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT_\d+_\w+)$/;

/** Flags beat variables, which beat the file. */
export function loadConfig(flags: Record<string, string | undefined>, environment: NodeJS.ProcessEnv): Config {
  const path = flags.config ?? (environment.LARDER_CONFIG || undefined);
  const file = path === undefined ? undefined : new ConfigFile(path, environment);
  const overrides = readOverrides(flags, environment);
  try {
    if (file === undefined) return resolveConfig(overrides, STARTER_CACHES);
    return resolveConfig({ ...withPathsFrom(dirname(file.path), givenConfig.read(file.contents)), ...overrides });
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    if (file === undefined) throw new UserError(error.message);
    throw file.mistake(
      file.lineOf(error.path) ?? 1,
      error.path.length > 0 ? error.message : `the file ${error.message}`,
    );
  }
}

/** Warnings about LARDER_* variables that look like a misspelt setting. The file may use others, for secrets. */
export function unknownVariables(environment: NodeJS.ProcessEnv): string[] {
  return Object.keys(environment)
    .filter((name) => name.startsWith('LARDER_') && !VARIABLES.includes(name))
    .filter((name) => !SERVICE_LINK.test(name) && !/_PORT$|TOKEN/.test(name))
    .map((name) => `${name} is not a setting. Did you mean ${nearest(name, VARIABLES)}?`);
}

function readOverrides(flags: Record<string, string | undefined>, environment: NodeJS.ProcessEnv): GivenConfig {
  const overrides: Record<string, unknown> = {};
  for (const name of SIMPLE_NAMES) {
    const variables = name === 'port' ? [variableOf(name), 'PORT'] : [variableOf(name)];
    const variable = variables.find((known) => environment[known] && !environment[known].startsWith('tcp://'));
    const fromFlag = flags[flagOf(name)];
    const [source, text] =
      fromFlag === undefined ? [variable, variable && environment[variable]] : [`--${flagOf(name)}`, fromFlag];
    if (text === undefined) continue;
    try {
      overrides[name] = SIMPLE_FIELDS[name].read(text.trim());
    } catch (error) {
      throw error instanceof Invalid ? new UserError(`${source} ${error.reason}`) : error;
    }
  }
  return overrides;
}

/** Paths in a file start from the file's folder, so that it means the same wherever the server is started. */
function withPathsFrom(folder: string, given: GivenConfig): GivenConfig {
  const { dataDir, tls } = given;
  return {
    ...given,
    dataDir: dataDir && resolve(folder, dataDir),
    tls: tls && { cert: resolve(folder, tls.cert), key: resolve(folder, tls.key) },
  };
}
