import type { Agent, AgentOptions } from 'node:http';
import { BlockList, isIP } from 'node:net';
import { HttpProxyAgent } from 'http-proxy-agent';
import { HttpsProxyAgent } from 'https-proxy-agent';

/** Returns the proxy for a server by Node's own convention, which Node 20 does not implement itself. */
export function proxyFor(server: URL, environment = process.env, flags = process.execArgv): string | undefined {
  const isOn =
    environment.NODE_USE_ENV_PROXY === '1' || `${flags} ${environment.NODE_OPTIONS}`.includes('--use-env-proxy');
  const variable = (name: string) => environment[name] || environment[name.toUpperCase()];
  const proxy = isOn ? variable(server.protocol === 'https:' ? 'https_proxy' : 'http_proxy') : undefined;
  const exceptions =
    variable('no_proxy')
      ?.toLowerCase()
      .split(/[\s,]+/) ?? [];
  if (!proxy || exceptions.some((exception) => isExcepted(server, exception))) return undefined;
  return proxy.includes('://') ? proxy : `http://${proxy}`;
}

function isExcepted({ hostname, port, protocol }: URL, exception: string): boolean {
  const host = hostname.replace(/^\[|\]$/g, '');
  const withPort = `${hostname}:${port || (protocol === 'https:' ? 443 : 80)}`;
  if (['*', host, hostname, withPort].includes(exception)) return true;
  const [first, last] = exception.split('-');
  if (isIP(host) === 4 && isIP(first) === 4 && isIP(last ?? '') === 4) {
    const range = new BlockList();
    range.addRange(first, last);
    return range.check(host);
  }
  return /^\*?\./.test(exception) && `.${host}`.endsWith(exception.replace('*', ''));
}

export function proxyAgent(server: URL, proxy: string, options: AgentOptions): Agent {
  return server.protocol === 'https:' ? new HttpsProxyAgent(proxy, options) : new HttpProxyAgent(proxy, options);
}
