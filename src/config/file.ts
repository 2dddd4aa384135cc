import { readFileSync, statSync } from 'node:fs';
import { isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import type { Path } from '../fields/fields.js';
import { looseName } from '../fields/fields.js';
import { messageOf } from '../support/problem.js';
import { detectEncoding, SAVE_AS_UTF8, UserError } from '../support/text.js';

const MAX_FILE_BYTES = 4 * 2 ** 20;
const MAX_DEPTH = 8;
const MAX_VALUES = 100_000;
const UNDECODABLE = '\ufffd';
/** These patterns recognise mistakes that the parser's own message would not name. */
const HINTS: [RegExp, string][] = [
  [/^\s*\/[/*]/, 'A comment starts with #'],
  [/^\s*```/, 'Remove the Markdown fence'],
  [/\u00a0/, 'This line has a no-break space: type a plain one'],
  [/\ufffd/, 'This line is in another encoding: save the file as UTF-8'],
];

/** A YAML or JSON configuration file, read into plain values, which remembers the line of each. */
export class ConfigFile {
  readonly contents: unknown;
  /** The environment variables that the file uses. */
  readonly variables = new Set<string>();
  private readonly lines = new LineCounter();
  private readonly lineByPath = new Map<string, number>();
  private readonly document;
  private values = 0;

  constructor(
    readonly path: string,
    private readonly environment: NodeJS.ProcessEnv,
  ) {
    // With the failsafe schema every scalar is text, so `0123` stays a token and `no` a cache's name. Plain errors
    // do not quote the source, which may hold secrets.
    const options = { schema: 'failsafe', lineCounter: this.lines, prettyErrors: false } as const;
    const text = this.readText();
    this.document = parseDocument(text, options);
    const [error] = this.document.errors;
    if (error !== undefined) {
      const reason =
        error.code === 'MULTIPLE_DOCS' ? 'A second document starts here' : error.message.replace(/: .*| ".*/s, '');
      const { line } = this.lines.linePos(error.pos[0]);
      const written = text.split('\n')[line - 1] ?? '';
      const hint = HINTS.find(([pattern]) => pattern.test(written))?.[1];
      throw this.mistake(line, `not valid YAML or JSON. ${hint ?? reason}.`);
    }
    this.contents = this.convert(this.document.contents, []) ?? {};
  }

  /** Returns the line of a setting, or of the nearest one around it. */
  lineOf(path: Path): number | undefined {
    for (let length = path.length; length > 0; length--) {
      const steps = path.slice(0, length);
      const line = this.lineByPath.get(steps.join('\n')) ?? this.lineByPath.get(loosePath(steps));
      if (line !== undefined) return line;
    }
    return undefined;
  }

  mistake(line: number, message: string): UserError {
    return new UserError(`${this.path}:${line}: ${message}`);
  }

  private readText(): string {
    let bytes: Buffer;
    try {
      if (statSync(this.path).size > MAX_FILE_BYTES) throw new Error('it is over 4 MiB');
      bytes = readFileSync(this.path);
    } catch (error) {
      throw new UserError(`Cannot read the configuration file ${this.path}: ${messageOf(error)}`);
    }
    const encoding = detectEncoding(bytes);
    if (encoding === 'utf-32') throw this.mistake(1, `this looks like UTF-32. ${SAVE_AS_UTF8}`);
    return new TextDecoder(encoding)
      .decode(bytes)
      .replace(/\r\n?/g, '\n')
      .replace(/^\ufeff/gm, '');
  }

  private lineAt(node: unknown): number {
    return this.lines.linePos((isNode(node) ? node.range?.[0] : undefined) ?? 0).line;
  }

  private convert(node: unknown, path: Path): unknown {
    if (path.length > MAX_DEPTH || ++this.values > MAX_VALUES) {
      throw this.mistake(this.lineAt(node), 'the settings nest too deeply, or an alias repeats too much.');
    }
    if (isAlias(node)) {
      const target = node.resolve(this.document);
      if (target === undefined)
        throw this.mistake(this.lineAt(node), 'this alias has no anchor. Quote text that starts with *.');
      return this.convert(target, path);
    }
    if (isSeq(node)) return node.items.map((item, index) => this.convertAt(item, item, [...path, index]));
    if (isScalar(node)) {
      const text = String(node.value ?? '');
      return node.type === 'PLAIN' && /^(|~|null)$/i.test(text) ? null : this.substitute(text, this.lineAt(node));
    }
    if (!isMap(node)) return null;
    const merged: object[] = [];
    const pairs: [string, unknown][] = [];
    for (const { key, value } of node.items) {
      const name = isScalar(key) ? String(key.value).trim() : '?';
      if (name === '<<') merged.push(...[this.convert(value, [...path, name]) as object].flat().reverse());
      else pairs.push([name, this.convertAt(key, value, [...path, name])]);
    }
    return Object.fromEntries([...merged.flatMap((base) => Object.entries(base ?? {})), ...pairs]);
  }

  private convertAt(marker: unknown, node: unknown, path: Path): unknown {
    this.lineByPath.set(loosePath(path), this.lineAt(marker)).set(path.join('\n'), this.lineAt(marker));
    return this.convert(node, path);
  }

  private substitute(text: string, line: number): string {
    if (text.includes(UNDECODABLE)) throw this.mistake(line, `this value is in another encoding. ${SAVE_AS_UTF8}`);
    return text.replace(/\$\{([^}]*)\}/g, (_, name: string) => {
      if (!/^[A-Za-z_]\w*$/.test(name))
        throw this.mistake(line, 'only the name of a variable can stand in braces after $.');
      const value = Object.hasOwn(this.environment, name) ? this.environment[name] : undefined;
      if (!value) throw this.mistake(line, `the environment variable ${name} is not set, or is empty.`);
      this.variables.add(name);
      return value;
    });
  }
}

function loosePath(path: Path): string {
  return `~${path.map((step) => looseName(String(step))).join('\n')}`;
}
