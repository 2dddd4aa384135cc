import type { Config } from '../config/server-settings.js';
import type { Standalone } from '../http/standalone.js';
import { createApp } from '../http/standalone.js';
import { errorCode, messageOf } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { reload } from './reload.js';

const LISTEN_ADVICE: Record<string, string> = {
  EADDRINUSE: 'the port is already in use. Stop what uses it, or choose another with --port.',
  EACCES: 'permission denied. Choose a port from 1024 up.',
  EADDRNOTAVAIL: 'this machine has no such address.',
  ENOTFOUND: 'there is no such host.',
};

/** Serves until `signalled` resolves. SIGHUP has it `load` its configuration again. */
export async function serve(
  config: Config,
  load: () => Config,
  warnings: string[],
  signalled: Promise<string>,
): Promise<void> {
  const starting = createApp(config);
  let reloads: Promise<unknown> = starting.catch(() => {});
  const reloadOnce = async (server: Standalone) => {
    try {
      if (server.services.transport.phase === 'serving') await reload(server, load());
    } catch (error) {
      server.app.log.error(`The configuration was not reloaded, and nothing has changed. ${messageOf(error)}`);
    }
  };
  process.on('SIGHUP', () => {
    reloads = reloads.then(() => starting.then(reloadOnce, () => {}));
  });
  const { app } = await starting;
  for (const warning of warnings) app.log.warn(warning);
  await listen(app, config);
  app.log.info({ signal: await signalled }, 'shutting down');
  await app.close();
}

/** Starts listening and returns the server's URL. If it cannot listen, it closes the app and says why. */
export async function listen(
  app: Standalone['app'],
  { host, port, tls }: Pick<Config, 'host' | 'port' | 'tls'>,
): Promise<string> {
  try {
    return await app.listen({
      host,
      port,
      listenTextResolver: (url) => `Larder is listening at ${tls ? url.replace('http:', 'https:') : url}`,
    });
  } catch (error) {
    await app.close();
    throw new UserError(
      `Cannot listen on ${host}:${port}: ${LISTEN_ADVICE[errorCode(error) ?? ''] ?? messageOf(error)}`,
    );
  }
}
