import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';

/** A folder imports only from the rows below its own. docs/development.md says what each is for. */
const ROWS = [
  ['cli', 'index.ts'],
  ['config'],
  ['http'],
  ['http/protocols'],
  ['http/entries', 'http/batch', 'http/admin'],
  ['http/routing'],
  ['http/access'],
  ['http/transport'],
  ['origin', 'cluster', 'snapshot', 'metrics', 'simulate'],
  ['caches'],
  ['advisor'],
  ['policies', 'disk'],
  ['store'],
  ['fields'],
  ['support'],
];
const APART = ['client', 'next', 'console'];

const files = readdirSync('src', { recursive: true }).filter((name) => name.endsWith('.ts'));
const partOf = (file) => (file.includes('/') ? dirname(file) : file).replace(/^(?!http)(\w+)\/.*/, '$1');
const rowOf = (file) => ROWS.findIndex((row) => row.includes(partOf(file)));
const imports = files.flatMap((from) => {
  const text = readFileSync(join('src', from), 'utf8');
  return [...text.matchAll(/^(?:im|ex)port (type )?[^;]*?from '(.+?)'|import\('(.+?)'\)/gm)].map(
    ([, type, named, lazy]) => {
      const path = named ?? lazy;
      const isOwn = path.startsWith('.');
      return {
        from,
        to: isOwn ? join(dirname(from), path).replace(/js$/, 'ts') : path,
        isOwn,
        isType: type !== undefined,
      };
    },
  );
});
const own = imports.filter(({ isOwn }) => isOwn);
const crossing = own.filter(({ from, to }) => partOf(from) !== partOf(to));

it('gives every folder a place', () => {
  expect(own.length).toBeGreaterThan(300);
  expect(files.filter((file) => rowOf(file) < 0 && !APART.includes(partOf(file)))).toEqual([]);
});

it('imports only downward, and the client and the console take nothing but types', () => {
  const isAllowed = ({ from, to, isType }) =>
    APART.includes(partOf(from))
      ? isType || (partOf(from) === 'next' && partOf(to) === 'client')
      : rowOf(to) > rowOf(from) || to === 'client/ring.ts';
  expect(crossing.filter((edge) => !isAllowed(edge))).toEqual([]);
});

it('has a transport that knows no cache, and keeps Fastify and sockets in their places', () => {
  const transportUses = crossing.filter(({ from }) => partOf(from) === 'http/transport').map(({ to }) => partOf(to));
  expect(new Set(transportUses)).toEqual(new Set(['store', 'support']));
  const usersOf = (pattern) => imports.filter(({ to }) => pattern.test(to)).map(({ from }) => from);
  expect(usersOf(/^@?fastify/).filter((file) => !/^(http\/|index)/.test(file))).toEqual([]);
  expect(usersOf(/^node:(net|tls)$/).filter((file) => /^http\/(entries|batch|admin|protocols)/.test(file))).toEqual([]);
});

it('has no file that imports itself by way of others', () => {
  const done = new Set();
  const visit = (file, path) => {
    if (path.includes(file)) throw new Error([...path.slice(path.indexOf(file)), file].join(' > '));
    if (!done.has(file)) for (const { to } of own.filter(({ from }) => from === file)) visit(to, [...path, file]);
    done.add(file);
  };
  for (const file of files) expect(() => visit(file, [])).not.toThrow();
});
