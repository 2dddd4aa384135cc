import { parseArgs } from 'node:util';
import { POLICY_NAMES } from '../src/policies/catalog.js';
import { runScenario, SCENARIO_COLUMNS, SCENARIOS } from './scenarios.js';
import { Api } from './support/requests.js';
import { printTable, runScript } from './support/script.js';

const USAGE = `Usage: npm run load -- [URL] [--seconds 5] [--policy P,...] [--scenario ${Object.keys(SCENARIOS)}] [--token ADMIN_TOKEN]`;

runScript(async () => {
  const text = { type: 'string' } as const;
  const options = {
    url: text,
    seconds: text,
    policy: text,
    scenario: text,
    token: text,
    help: { type: 'boolean' },
  } as const;
  const { values, positionals } = parseArgs({ allowPositionals: true, options });
  const names = values.scenario?.split(',') ?? Object.keys(SCENARIOS);
  const seconds = Number(values.seconds ?? 5);
  if (values.help) return console.log(USAGE);
  if (!names.every((name) => name in SCENARIOS) || !(seconds > 0)) throw new Error(USAGE);
  const api = new Api(new URL(positionals[0] ?? values.url ?? 'http://127.0.0.1:8080').origin, values.token);
  const rows: string[][] = [];
  for (const name of names) {
    for (const policy of values.policy?.split(',') ?? POLICY_NAMES) {
      if (!process.stderr.isTTY) console.error(`${name} on ${policy}...`);
      rows.push(await runScenario(api, name, policy, seconds));
    }
  }
  printTable(`autocannon against ${api.url}`, SCENARIO_COLUMNS, rows);
});
