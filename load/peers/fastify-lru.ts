import Fastify from 'fastify';
import { LRUCache } from 'lru-cache';

// What a team would write in an afternoon.
const cache = new LRUCache<string, Buffer>({ max: Number(process.argv[3]) });
const app = Fastify();
app.addContentTypeParser('*', { parseAs: 'buffer' }, (_request, body, done) => done(null, body));

type Route = { Params: { key: string }; Body: Buffer };
app.get<Route>('/caches/bench/:key', ({ params }, reply) => {
  const value = cache.get(params.key);
  reply.code(value === undefined ? 404 : 200).send(value);
});
app.put<Route>('/caches/bench/:key', ({ params, body }, reply) => {
  cache.set(params.key, body);
  reply.code(201).send();
});
await app.listen({ host: '127.0.0.1', port: Number(process.argv[2]) });
