import type { IncomingHttpHeaders } from 'node:http';
import { BlockList, isIP } from 'node:net';
import { membersOf } from '../../client/ring.js';
import { Problem, quote } from '../../support/problem.js';
import type { AccessSettings } from './settings.js';
import { Grant, Tokens } from './tokens.js';

const EVERYTHING = new Grant('admin');
const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

export function isLoopback(address: string): boolean {
  return isIP(address) !== 0 && LOOPBACK.check(address, isIP(address) === 6 ? 'ipv6' : 'ipv4');
}

/** Decides, from its headers alone, whether a request comes in and what it may do. */
export class Gate {
  /** This stays true until the server is known to listen beyond loopback. */
  onLoopback = true;
  private tokens?: Tokens;
  private anonymous?: Grant;
  private allowedHosts = new Set<string>();
  private corsOrigins = new Set<string>();
  private lastGoodHost?: string;

  constructor(settings: AccessSettings) {
    this.apply(settings);
  }

  apply({ tokens, anonymous, host, allowedHosts, corsOrigins, peers, proxy }: AccessSettings): void {
    this.corsOrigins = new Set(corsOrigins);
    this.lastGoodHost = undefined;
    this.tokens = tokens.length > 0 ? new Tokens(tokens) : undefined;
    this.anonymous = this.tokens && anonymous && new Grant(anonymous.access, anonymous.caches, undefined, true);
    const neighbours = [...membersOf(peers).map(({ url }) => url), ...(proxy === undefined ? [] : [proxy])].map(
      (url) => new URL(url).host,
    );
    this.allowedHosts = new Set([host, ...allowedHosts, ...neighbours].map(hostnameOf));
  }

  get isOpen(): boolean {
    return this.tokens === undefined;
  }

  allowsOrigin(origin = ''): boolean {
    return this.corsOrigins.has(origin);
  }

  authenticate(headers: IncomingHttpHeaders): Grant {
    const isFromPage = headers.origin !== undefined || headers['sec-fetch-site'] !== undefined;
    if (isFromPage && !this.allowsOrigin(headers.origin)) refuseOtherSites(headers);
    const isAnonymous = this.anonymous !== undefined && /^(bearer)?$/i.test(headers.authorization ?? '');
    if (this.tokens !== undefined && !isAnonymous) return this.tokens.authenticate(headers.authorization);
    if (headers.host !== this.lastGoodHost) this.checkHost(headers.host);
    return this.anonymous ?? EVERYTHING;
  }

  /** A page can point its own DNS name at 127.0.0.1 and so count as this site. Only the Host header gives it away. */
  private checkHost(host: string | undefined): void {
    if (host === undefined || !this.onLoopback) return;
    const name = hostnameOf(host);
    if (isIP(name) === 0 && name !== 'localhost' && !name.endsWith('.localhost') && !this.allowedHosts.has(name)) {
      throw new Problem(
        'foreign_host',
        `Without a token, this server does not answer to ${quote(name)}. Add it to allowedHosts, or use a token.`,
      );
    }
    this.lastGoodHost = host;
  }
}

function hostnameOf(host: string): string {
  return (/^\[(.*)\]/.exec(host)?.[1] ?? host.replace(/:\d*$/, '')).toLowerCase().replace(/\.$/, '');
}

function refuseOtherSites({ origin = '', host, 'sec-fetch-site': site }: IncomingHttpHeaders): void {
  const own =
    site === undefined
      ? URL.canParse(origin) && new URL(origin).host === host?.toLowerCase()
      : site === 'same-origin' || site === 'none';
  if (!own)
    throw new Problem(
      'cross_site',
      'Requests from web pages on other sites are refused, unless corsOrigins lists them.',
    );
}
