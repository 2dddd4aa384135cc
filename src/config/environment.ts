import { readFileSync, statSync } from 'node:fs';
import { distance } from 'fastest-levenshtein';
import { Invalid, nearest } from '../fields/fields.js';
import type { Token } from '../http/access/settings.js';
import { ACCESS_LEVELS, tokenField } from '../http/access/settings.js';
import { messageOf } from '../support/problem.js';
import { detectEncoding, UserError } from '../support/text.js';

const MAX_TOKEN_FILE_BYTES = 64 * 1024;
const variableFor = (access: string) => `LARDER_${access.toUpperCase()}_TOKEN`;
const TOKEN_VARIABLES = ACCESS_LEVELS.toReversed().flatMap((access) => [
  variableFor(access),
  `${variableFor(access)}_FILE`,
]);
/** The command line reads these to reach a server. */
const CLIENT_VARIABLES = ['LARDER_URL', 'LARDER_TOKEN'];
/** Kubernetes and Docker set these for a service whose name starts with larder. */
const SERVICE_LINK = /^LARDER_(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT|PORT_\d+_\w+)$/;

/** Returns the tokens that variables give. A variable that the configuration file uses keeps the meaning that it has there. */
export function tokensIn(environment: NodeJS.ProcessEnv, usedByFile: ReadonlySet<string>): Token[] {
  return ACCESS_LEVELS.flatMap((access) => {
    const direct = variableFor(access);
    const [name, other] = [direct, `${direct}_FILE`].filter((one) => environment[one] && !usedByFile.has(one));
    if (name === undefined) return [];
    if (other !== undefined) throw new UserError(`Set either ${name} or ${other}, not both.`);
    const token = name === direct ? environment[name] : readTokenFile(name, environment[name] as string);
    try {
      return [{ ...tokenField.read({ token, access }), name: direct }];
    } catch (error) {
      throw error instanceof Invalid ? new UserError(`The token in ${name} ${error.reason}`) : error;
    }
  });
}

/** Refuses to leave a server open when a variable looks as if it was meant to close it. */
export function checkNoTokenWasMeant(environment: NodeJS.ProcessEnv, usedByFile: ReadonlySet<string>): void {
  const looksLikeToken = (name: string) =>
    /^LARDER_(\w*(TOKEN|PASSW)|(ADMIN|WRITE|READ)(_|$))/.test(name) ||
    TOKEN_VARIABLES.some((known) => distance(name, known) <= 2);
  const name = Object.keys(environment).find(
    (one) => !usedByFile.has(one) && !SERVICE_LINK.test(one) && looksLikeToken(one.toUpperCase()),
  );
  if (name === undefined) return;
  const cause = TOKEN_VARIABLES.includes(name) ? 'is empty' : "sets none of the server's tokens";
  throw new UserError(
    `${name} ${cause}, so the server would be open to everyone. Put a token in LARDER_ADMIN_TOKEN, ` +
      `LARDER_WRITE_TOKEN or LARDER_READ_TOKEN, or unset ${name}.`,
  );
}

/** Returns a warning for each LARDER_ variable that nothing reads. */
export function unreadVariables(
  environment: NodeJS.ProcessEnv,
  settings: string[],
  usedByFile: ReadonlySet<string>,
): string[] {
  const known = [...settings, ...TOKEN_VARIABLES];
  return Object.keys(environment)
    .filter((name) => name.startsWith('LARDER_') && !known.includes(name) && !CLIENT_VARIABLES.includes(name))
    .filter((name) => !SERVICE_LINK.test(name) && !usedByFile.has(name))
    .map((name) => `${name} is not a setting. Did you mean ${nearest(name, known)}?`);
}

function readTokenFile(variable: string, path: string): string {
  try {
    if (statSync(path).size > MAX_TOKEN_FILE_BYTES) throw new Error('it is too large to be a token');
    const bytes = readFileSync(path);
    return new TextDecoder(detectEncoding(bytes)).decode(bytes);
  } catch (error) {
    // The path is left out, since a token may have been put in its place.
    throw new UserError(`Cannot read the file that ${variable} names: ${messageOf(error).split(',')[0]}.`);
  }
}
