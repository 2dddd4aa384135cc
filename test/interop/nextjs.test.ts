import { randomUUID } from 'node:crypto';
import { expect, it } from 'vitest';
import { freePort, Started } from '../../load/support/processes.js';
import { clientOf, mockServer, until } from '../support/http.js';
import { builtLarder, codeIn, daemon, projectWith, shell } from '../support/tools.js';

const SHOWN = "<p>{'value:' + value + ':'}</p>";
const page = (head, value) => `${head}
  export default async function Page() { const value = ${value}; return ${SHOWN}; }`;
const COMMON = {
  'app/layout.js': 'export default function Layout({ children }) { return <html><body>{children}</body></html>; }',
  'app/revalidate/route.js': `import { revalidatePath, revalidateTag } from 'next/cache';
    export async function POST(request) {
      const { tag, path, profile } = await request.json();
      if (tag) revalidateTag(tag, profile ?? { expire: 0 });
      else revalidatePath(path);
      return new Response();
    }`,
};
const fetched = (name) =>
  `await (await fetch(process.env.ORIGIN + '/${name}', { cache: 'force-cache', next: { tags: ['${name}'] } })).text()`;
const APPS = {
  'pages, route handlers and fetch': {
    'app/page/page.js': page('', fetched('page')),
    'app/fetch/page.js': page('export const revalidate = 0;', fetched('fetch')),
    'app/route/route.js': `export const dynamic = 'force-static';
      export async function GET() { return new Response('value:' + ${fetched('route')} + ':'); }`,
  },
  "'use cache'": Object.fromEntries(
    ['static', 'dynamic'].map((name) => [
      `app/${name}/page.js`,
      `import { cacheTag } from 'next/cache';
      import { connection } from 'next/server';
      import { Suspense } from 'react';
      async function load() { 'use cache'; cacheTag('${name}'); return crypto.randomUUID(); }
      async function Value() { ${name === 'dynamic' ? 'await connection();' : ''} const value = await load(); return ${SHOWN}; }
      export default function Page() { return <Suspense><Value /></Suspense>; }`,
    ]),
  ),
};

it.each(Object.keys(APPS))(
  'shares and revalidates %s between two instances of Next.js',
  async (name) => {
    const [handler, useHandler, config] = codeIn('docs/nextjs.md', 'js', 0);
    const cwd = await projectWith({
      ...COMMON,
      ...APPS[name],
      'cache-handler.mjs': handler,
      'use-cache-handler.mjs': useHandler,
      'next.config.mjs': name.includes('use')
        ? config.replace('default {', 'default { cacheComponents: true,')
        : config,
    });
    // Turbopack follows no link out of the project.
    await shell(
      `cd test/tools/node_modules && cp -r next @next @swc react react-dom scheduler styled-jsx client-only postcss nanoid picocolors source-map-js caniuse-lite baseline-browser-mapping ${cwd}/node_modules`,
    );
    const origin = await mockServer((_, response) => response.end(randomUUID()));
    const port = await freePort();
    const options = {
      cwd,
      env: {
        NODE_ENV: 'production',
        NEXT_TELEMETRY_DISABLED: '1',
        ORIGIN: origin.url,
        LARDER_URL: `http://127.0.0.1:${port}`,
      },
    };
    const next = [process.execPath, 'node_modules/next/dist/bin/next'];
    const build = () => new Started([...next, 'build'], options).result();
    const start = async () => {
      const own = await freePort();
      const server = await daemon([...next, 'start', '-H', '127.0.0.1', '-p', `${own}`], own, options);
      const api = clientOf(own, { connection: 'close' });
      return { ...api, server, read: async (path) => /value:([\w-]+):/.exec((await api.get(path)).text)[1] };
    };
    await build();
    const larder = await builtLarder({}, { port });
    const [a, b] = await Promise.all([start(), start()]);
    const paths = Object.keys(APPS[name]).map((file) => `/${file.split('/')[1]}`);
    // Next.js stores a page and sends a revalidation after it has answered.
    const shared = async (path, old) => {
      await until(async () => {
        const values = [await a.read(path), await b.read(path), await a.read(path)];
        return new Set(values).size === 1 && values[0] !== old;
      }).toBe(true);
      return b.read(path);
    };
    for (const path of paths) {
      let value = await shared(path);
      for (const body of [{ tag: path.slice(1) }, { path }, { tag: path.slice(1), profile: 'max' }]) {
        await a.post('/revalidate', body);
        await until(async () => (await b.read(path)) === value && JSON.stringify(body)).toBe(false);
        value = await shared(path, value);
      }
    }
    expect((await b.get(paths[0])).headers['x-nextjs-cache']).toBe('HIT');

    for (const { server } of [a, b]) await server.stop();
    await shell(`sed -i 's/<p>/<p id="new">/' app${paths[0]}/page.js`, { cwd });
    await build();
    const rebuilt = await start();
    expect((await rebuilt.get(paths[0])).text).toContain('id="new"');

    await larder.process.stop('SIGKILL');
    for (const path of paths) expect(await rebuilt.read(path)).toHaveLength(36);
    expect((await rebuilt.post('/revalidate', { tag: 'page' })).status).toBe(200);
  },
  400_000,
);
