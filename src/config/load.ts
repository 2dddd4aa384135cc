import { dirname, resolve } from 'node:path';
import { Invalid } from '../fields/fields.js';
import { UserError } from '../support/text.js';
import { checkNoTokenWasMeant, tokensIn, unreadVariables } from './environment.js';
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

/** Flags beat variables, which beat the file. `warn` is told of each variable that nothing reads. */
export function loadConfig(
  flags: Record<string, string | undefined>,
  environment: NodeJS.ProcessEnv,
  warn: (message: string) => void = () => {},
): Config {
  const path = flags.config ?? (environment.LARDER_CONFIG || undefined);
  const file = path === undefined ? undefined : new ConfigFile(path, environment);
  const overrides = readOverrides(flags, environment);
  const usedByFile = file?.variables ?? new Set<string>();
  for (const warning of unreadVariables(environment, VARIABLES, usedByFile)) warn(warning);
  try {
    const given = file === undefined ? {} : withPathsFrom(dirname(file.path), givenConfig.read(file.contents));
    const tokens = [...(given.tokens ?? [])];
    for (const added of tokensIn(environment, usedByFile)) {
      if (given.tokens?.some(({ token }) => token === added.token)) continue;
      if (tokens.some(({ token }) => token === added.token))
        throw new UserError(`${added.name} holds the same token as another variable. Give each its own.`);
      tokens.push(added);
    }
    if (tokens.length === 0) checkNoTokenWasMeant(environment, usedByFile);
    return resolveConfig({ ...given, ...overrides, tokens }, file === undefined ? STARTER_CACHES : {});
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    if (file === undefined) throw new UserError(error.message);
    throw file.mistake(
      file.lineOf(error.path) ?? 1,
      error.path.length > 0 ? error.message : `the file ${error.message}`,
    );
  }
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
