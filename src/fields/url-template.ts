import { Problem } from '../support/problem.js';
import { Invalid } from './fields.js';

const PLACEHOLDER = '{key}';
/** Some servers decode a path twice, or cut a segment at a semicolon, before they resolve its dots. */
const DOT_SEGMENT = /(^|[/\\]|%2f|%5c)(\.|%2e){1,2}($|[/\\;]|%2f|%5c)/i;

/** An origin's URL, in whose path or query a key takes the place of `{key}`. */
export class UrlTemplate {
  /** Scheme, host and port, which no key can touch. */
  readonly server: string;
  private readonly path: string;
  private readonly query: string;

  constructor(readonly text: string) {
    const [, server = '', path = '', query = ''] =
      /^(https?:\/\/[^/?#{}\\\s]+)(\/[^?#\s]*)(\?[^#\s]*)?$/i.exec(text) ?? [];
    if (!URL.canParse(server) || !(path + query).includes(PLACEHOLDER) || /[^!-~]/.test(path + query)) {
      throw new Invalid(
        'must be an http or https URL, in ASCII, with {key} in its path or query: http://backend/items/{key}.',
      );
    }
    if (server.includes('@')) throw new Invalid('must not hold a user name or password.');
    this.server = new URL(server).origin;
    this.path = path;
    this.query = query;
  }

  /** Query values are masked, since they may be API keys. */
  get masked(): string {
    return (
      this.server + this.path + this.query.replace(/=([^&]*)/g, (pair) => (pair.includes(PLACEHOLDER) ? pair : '=***'))
    );
  }

  /** The request target for a key. Its slashes stay in a path; all else is escaped. */
  targetFor(key: string): string {
    const escaped = encodeURIComponent(key);
    const segments = escaped.replaceAll('%2F', '/');
    const path = this.path.replaceAll(PLACEHOLDER, () => segments);
    const inPath = this.path.includes(PLACEHOLDER);
    if (inPath && (DOT_SEGMENT.test(key) || DOT_SEGMENT.test(path) || /^[/\\]/.test(key))) {
      throw new Problem(
        'invalid_key',
        'A key that is loaded from an origin cannot start with a slash or have a . or .. segment.',
      );
    }
    return path + this.query.replaceAll(PLACEHOLDER, () => escaped);
  }
}
