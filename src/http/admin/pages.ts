import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { extname } from 'node:path';
import swagger from '@fastify/swagger';
import swaggerUi from '@fastify/swagger-ui';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { VERSION } from '../../support/version.js';
import { routeNameOf } from '../routing/route.js';
import { SHARED_SCHEMAS } from '../routing/schemas.js';

const CONSOLE_FOLDER = new URL('../../../dist/console/', import.meta.url);
const LIBRARY_FILES = new Map([
  ['uplot.js', 'uplot/dist/uPlot.iife.min.js'],
  ['uplot.css', 'uplot/dist/uPlot.min.css'],
]);
const TYPES: Record<string, string> = {
  '.html': 'text/html',
  '.js': 'text/javascript',
  '.css': 'text/css',
  '.svg': 'image/svg+xml',
};
const CONSOLE_HEADERS = {
  'content-security-policy': "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-cache',
};

/** Call this before the routes that it documents are added. */
export async function addOpenApi(app: FastifyInstance): Promise<void> {
  for (const schema of SHARED_SCHEMAS) app.addSchema(schema);
  await app.register(swagger, {
    openapi: {
      openapi: '3.1.0',
      info: {
        title: 'Larder',
        version: VERSION,
        description: 'Named caches over HTTP.',
        license: { name: 'MIT', url: 'https://opensource.org/license/mit' },
      },
      components: {
        securitySchemes: { bearer: { type: 'http', scheme: 'bearer' }, basic: { type: 'http', scheme: 'basic' } },
      },
      security: [{}, { bearer: [] }, { basic: [] }],
    },
    transformObject: (document) => withCommaLists((document as { openapiObject: object }).openapiObject),
    refResolver: { buildLocalReference: (schema) => String(schema.$id).replace('larder.', '') },
    transform: ({ schema, url }) => ({ schema, url: routeNameOf(url) }),
  });
}

type Paths = Record<string, Record<string, { parameters?: { name: string; schema: object }[] }>>;

/** In a query, tags are one parameter with commas. OpenAPI's default would have a client repeat it. */
function withCommaLists<Document extends object>(document: Document): Document {
  const operations = Object.values((document as { paths: Paths }).paths).flatMap((path) => Object.values(path));
  for (const parameter of operations.flatMap(({ parameters = [] }) => parameters))
    if (parameter.name === 'tags')
      Object.assign(parameter, { style: 'form', explode: false, schema: { ...parameter.schema, type: 'array' } });
  return document;
}

/** The console, Swagger UI and the OpenAPI document. They hold nothing of any cache, so they are public. */
export async function addPages(app: FastifyInstance): Promise<void> {
  await app.register(async (pages) => {
    pages.addHook('onRoute', (route) => {
      route.config = { ...route.config, access: 'public' };
    });
    const hidden = { schema: { hide: true } };
    pages.get('/openapi.json', hidden, () => app.swagger());
    pages.get('/', hidden, ({ url }, reply) => {
      // Under a prefix, the page's relative links need the last slash.
      const name = /[^/]*$/.exec(url.split('?')[0])?.[0];
      return name
        ? reply.redirect(`${encodeURIComponent(decodeURIComponent(name))}/`)
        : sendConsoleFile(reply, 'index.html');
    });
    pages.get<{ Params: { file: string } }>('/console/:file', hidden, ({ params }, reply) =>
      sendConsoleFile(reply, params.file),
    );
    await pages.register(swaggerUi, {
      routePrefix: '/docs',
      indexPrefix: app.prefix,
      theme: { title: 'Larder API' },
      uiConfig: { layout: 'BaseLayout' },
    });
  });
}

async function sendConsoleFile(reply: FastifyReply, name: string): Promise<unknown> {
  const library = LIBRARY_FILES.get(name);
  const path =
    library === undefined
      ? new URL(encodeURIComponent(name), CONSOLE_FOLDER)
      : createRequire(import.meta.url).resolve(library);
  const bytes = /^[\w-]+\.(html|js|css|svg)$/.test(name) ? await readFile(path).catch(() => undefined) : undefined;
  if (bytes === undefined) return reply.callNotFound();
  return reply
    .headers(CONSOLE_HEADERS)
    .type(`${TYPES[extname(name)]}; charset=utf-8`)
    .send(bytes);
}
