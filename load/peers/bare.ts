import { createServer } from 'node:http';

// The least that a Node server can do: no routing and no lookup.
const VALUE = 'v'.repeat(256);
createServer((_request, response) => response.end(VALUE, 'latin1')).listen(Number(process.argv[2]), '127.0.0.1');
