import { writeFileSync } from 'node:fs';
import { buildApp } from '../src/index.js';

const app = await buildApp({ logLevel: 'silent' });
await app.ready();
writeFileSync(new URL('../openapi/openapi.json', import.meta.url), `${JSON.stringify(app.swagger(), null, 2)}\n`);
await app.close();
