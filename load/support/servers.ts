import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { freePort, Started, type StartOptions, scratchFile, scratchFolder } from './processes.js';

export const LARDER = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface Server {
  url: string;
  port: number;
  process: Started;
}

async function serve(command: (port: number) => string[], options: StartOptions & { port?: number }): Promise<Server> {
  const port = options.port ?? (await freePort());
  return { url: `http://127.0.0.1:${port}`, port, process: await new Started(command(port), options).listening(port) };
}

const jsonFile = (contents: object) => scratchFile(JSON.stringify(contents), 'config.json');

/** The built server, with these settings as its configuration file. */
export async function startLarder(
  settings: object,
  options: StartOptions & { port?: number; main?: string } = {},
): Promise<Server & { reload(settings: object): void }> {
  const { main = LARDER } = options;
  const file = jsonFile(settings);
  const server = await serve((port) => [process.execPath, main, '--config', file, '--port', `${port}`], options);
  const reload = (next: object) => {
    writeFileSync(file, JSON.stringify(next));
    server.process.child.kill('SIGHUP');
  };
  return { ...server, reload };
}

export function startRedis(flags: string[], options: StartOptions, folder = scratchFolder()): Promise<Server> {
  return serve(
    (port) => ['redis-server', '--bind', '127.0.0.1', '--port', `${port}`, '--dir', folder, '--save', '', ...flags],
    options,
  );
}

export function startWebdis(redis: Server, options: StartOptions): Promise<Server> {
  const settings = {
    redis_host: '127.0.0.1',
    redis_port: redis.port,
    http_host: '127.0.0.1',
    threads: 1,
    verbosity: 0,
    logfile: '/dev/null',
  };
  return serve((port) => ['webdis', jsonFile({ ...settings, http_port: port })], options);
}

export function startMemcached(options: StartOptions): Promise<Server> {
  return serve(
    (port) => ['memcached', '-l', '127.0.0.1', '-p', `${port}`, '-m', '2048', '-t', '1', '-u', 'nobody'],
    options,
  );
}

function runNginx(httpBlock: (port: number) => string, options: StartOptions & { port?: number }): Promise<Server> {
  const home = scratchFolder();
  const config = (port: number) => `
    daemon off; master_process off; pid ${home}/pid; events { worker_connections 1024; }
    http {
      access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; client_max_body_size 0;
      ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${home}/${kind};`).join(' ')}
      ${httpBlock(port)}
    }`;
  return serve((port) => ['nginx', '-e', 'stderr', '-c', scratchFile(config(port), 'nginx.conf')], options);
}

/** Starts nginx in one process. It serves a folder, and stores in it what is PUT. */
export function startNginx(root: string, options: StartOptions): Promise<Server> {
  return runNginx(
    (port) => `server { listen 127.0.0.1:${port}; root ${root}; dav_methods PUT; create_full_put_path on; }`,
    options,
  );
}

/** Starts nginx as a plain round-robin balancer. */
export function startRoundRobin(ports: number[], options: StartOptions & { port?: number }): Promise<Server> {
  return runNginx(
    (port) => `
      upstream larder { ${ports.map((one) => `server 127.0.0.1:${one} fail_timeout=1s;`).join(' ')} keepalive 64; }
      server {
        listen 127.0.0.1:${port};
        location / { proxy_pass http://larder; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header Host $http_host; }
      }`,
    options,
  );
}

export function startVarnish(backend: Server, options: StartOptions): Promise<Server> {
  const flags = ['-F', '-j', 'none', '-T', 'none', '-t', '86400', '-s', 'malloc,1g', '-n', scratchFolder()];
  return serve((port) => ['varnishd', ...flags, '-a', `127.0.0.1:${port}`, '-b', `127.0.0.1:${backend.port}`], options);
}

/** HAProxy with the shipped configuration, in front of servers on these ports. `rule` is added to the frontend. */
export function startHaproxy(
  ports: number[],
  options: StartOptions & { port?: number },
  rule = '',
  file: string | URL = new URL('../../deploy/haproxy.cfg', import.meta.url),
): Promise<Server> {
  const linesLike = (line: string) =>
    ports.map((port, i) =>
      line
        .replace('larder-0 larder-0:8080', `larder-${i} 127.0.0.1:${port}`)
        .replace('id 1', `id ${i + 1}`)
        .replace('owner/larder-0', `owner/larder-${i}`),
    );
  const text = readFileSync(file, 'utf8')
    .replace(/ +server larder-[12] .*\n/g, '')
    .replace(/ +server larder-0 .*\n/g, (line) => linesLike(line).join(''));
  return serve(
    (port) => [
      'haproxy',
      '-db',
      '-f',
      scratchFile(text.replace('bind :8080', `bind 127.0.0.1:${port}\n${rule}`), 'haproxy.cfg'),
    ],
    options,
  );
}

/** The command that runs a script in load/. */
export function scriptCommand(path: string, ...args: (string | number)[]): string[] {
  const script = fileURLToPath(new URL(`../${path}`, import.meta.url));
  return [process.execPath, '--max-old-space-size=8192', '--import', 'tsx', script, ...args.map(String)];
}

export function startPeer(
  name: 'bare' | 'origin' | 'fast-path-only' | 'fastify-lru',
  maxEntries: number,
  options: StartOptions,
): Promise<Server> {
  return serve((port) => scriptCommand(`peers/${name}.ts`, port, maxEntries), options);
}
