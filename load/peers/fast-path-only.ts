import { createServer, type IncomingMessage } from 'node:http';
import { enableFastPath, FastPathRequest } from '../../src/http/transport/fast-path.js';

// Larder's way in and out with nothing between: what Node's parser and the socket cost a PUT.
const server = createServer({ IncomingMessage: FastPathRequest as typeof IncomingMessage });
const serve = (request: FastPathRequest) => {
  request.sink = (chunk) => chunk ?? request.answer(201, ['Content-Length', '0']);
};
server.on('connection', (socket) => enableFastPath(socket, () => true, serve));
server.listen(Number(process.argv[2]), '127.0.0.1');
