import { closest, distance } from 'fastest-levenshtein';
import { quote } from '../support/problem.js';

export type JsonSchema = Record<string, unknown>;
export type Path = (string | number)[];

/** A wrong value, and where in the input it stands. */
export class Invalid extends Error {
  constructor(
    readonly reason: string,
    readonly path: Path = [],
  ) {
    const place = path.map((step, i) => (typeof step === 'number' ? `[${step}]` : `${i > 0 ? '.' : ''}${step}`));
    super(`${place.join('')} ${reason}`.trim());
  }

  under(step: string | number): Invalid {
    return new Invalid(this.reason, [step, ...this.path]);
  }
}

/**
 * One setting or parameter: how it is read, and how the OpenAPI document describes it. Readers take text as
 * well as JSON values, so that one field serves files, flags, variables, queries and request bodies.
 */
export interface Field<Value> {
  schema: JsonSchema;
  read(input: unknown): Value;
  /** In a query it may come several times, and reads them all as a list. */
  repeats?: boolean;
}

export type Fields = Record<string, Field<unknown>>;
export type Values<Shape extends Fields> = { [Name in keyof Shape]?: ReturnType<Shape[Name]['read']> };

export function at<Value>(step: string | number, read: () => Value): Value {
  try {
    return read();
  } catch (error) {
    throw error instanceof Invalid ? error.under(step) : error;
  }
}

export function expected(what: string, input: unknown): Invalid {
  return new Invalid(`must be ${what}, not ${quote(input)}.`);
}

/** The API's page fills an example in, so the examples of one request must work together. */
export function described<Value>(description: string, field: Field<Value>, example?: unknown): Field<Value> {
  return { ...field, schema: { ...field.schema, description, ...(example !== undefined && { examples: [example] }) } };
}

/** Case, hyphens, underscores and spaces make no difference to a name. */
export function looseName(name: string): string {
  return name.toLowerCase().replace(/[-_\s]/g, '');
}

export function nearest(name: string, names: readonly string[]): string {
  const loose = looseName(name.slice(0, 64));
  const best = closest(loose, names.map(looseName));
  const extension = names.find((known) => loose.length > 2 && looseName(known).includes(loose));
  const match = names.find((known) => looseName(known) === best) as string;
  return distance(loose, best) > 2 && extension !== undefined ? extension : match;
}

const DECIMAL = /^\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d{1,3})?$/i;

/** Returns NaN for anything but a number from 0 up. */
export function toNumber(input: unknown): number {
  if (typeof input === 'number') return input >= 0 ? input : Number.NaN;
  if (typeof input !== 'string' || input.length > 40) return Number.NaN;
  const digits = input.trim().replace(/(?<=\d)_(?=\d)/g, '');
  return DECIMAL.test(digits) ? Number(digits) : Number.NaN;
}

export function integer(minimum: number, maximum: number): Field<number> {
  return {
    schema: { type: 'integer', minimum, maximum },
    read(input) {
      if (typeof input === 'string' && /^\s*[1-9]\d{0,2}\.\d{3}\s*$/.test(input)) {
        throw new Invalid(`is ambiguous as ${quote(input)}: write a whole number with no point.`);
      }
      const value = toNumber(input);
      if (Number.isInteger(value) && value >= minimum && value <= maximum) return value;
      throw expected(`a whole number from ${minimum} to ${maximum}`, input);
    },
  };
}

export const flag: Field<boolean> = {
  schema: { type: 'boolean' },
  read(input) {
    const word = typeof input === 'object' ? '' : String(input).trim();
    if (/^(true|yes|on|1)$/i.test(word)) return true;
    if (/^(false|no|off|0)$/i.test(word)) return false;
    throw expected('true or false', input);
  },
};

export function choice<const Option extends string | number>(options: readonly Option[]): Field<Option> {
  return {
    schema: { type: typeof options[0], enum: options },
    read(input) {
      if (options.includes(input as Option)) return input as Option;
      const word = typeof input === 'object' ? '' : looseName(String(input));
      const option = options.find((known) => looseName(String(known)) === word);
      if (option === undefined)
        throw expected(options.length > 1 ? `one of ${options.join(', ')}` : `${options[0]}`, input);
      return option;
    },
  };
}

export const anyText: Field<string> = {
  schema: { type: 'string' },
  read(input) {
    if (typeof input !== 'string') throw expected('text', input);
    return input;
  },
};

export function textLike(pattern: RegExp, what: string): Field<string> {
  return {
    schema: { type: 'string', pattern: pattern.source },
    read(input) {
      if (typeof input === 'string' && pattern.test(input)) return input;
      throw expected(what, input);
    },
  };
}

/** Reuses the last value while the text stays the same, as it mostly does in a batch. The value must never be changed. */
export function memoized<Value>(field: Field<Value>): Field<Value> {
  let last: { input: string; value: Value } | undefined;
  return {
    ...field,
    read(input) {
      if (typeof input !== 'string') return field.read(input);
      if (last?.input !== input) last = { input, value: field.read(input) };
      return last.value;
    },
  };
}

export const someText = textLike(/\S/, 'some text');

/** A list, or its items in one text, set apart by commas. */
export function list<Item>(item: Field<Item>): Field<Item[]> {
  return {
    schema: { type: 'array', items: item.schema },
    read(input) {
      const items = typeof input === 'string' ? input.split(',').map((part) => part.trim()) : input;
      if (!Array.isArray(items)) throw new Invalid('must be a list.');
      return items.map((value, index) => at(index, () => item.read(value)));
    },
  };
}

export function repeated<Item>(item: Field<Item>, maxItems: number): Field<Item[]> {
  return {
    schema: { type: 'array', items: item.schema, maxItems },
    repeats: true,
    read(input) {
      const items = [input].flat();
      if (items.length > maxItems) throw new Invalid(`is given ${items.length} times; the limit is ${maxItems}.`);
      return items.map((one) => item.read(one));
    },
  };
}

export function entriesOf(input: unknown): [string, unknown][] {
  if (typeof input !== 'object' || input === null || Array.isArray(input)) {
    throw new Invalid('must be a mapping of names to values.');
  }
  return Object.entries(input);
}

export function objectSchema(fields: Fields, required: string[] = []): JsonSchema {
  const properties = Object.fromEntries(Object.entries(fields).map(([name, field]) => [name, field.schema]));
  return { type: 'object', properties, additionalProperties: false, ...(required.length > 0 && { required }) };
}

/** Named settings. A null reads as undefined: not set. `hint` explains a name that belongs elsewhere. */
export function mapping<Shape extends Fields>(
  fields: Shape,
  hint: (name: string) => string | undefined = () => undefined,
): Field<Values<Shape>> {
  const names = new Map(Object.keys(fields).map((name) => [looseName(name), name]));
  return {
    schema: objectSchema(fields),
    read(input) {
      const values: Record<string, unknown> = {};
      for (const [written, value] of entriesOf(input)) {
        const name = Object.hasOwn(fields, written) ? written : names.get(looseName(written));
        if (name === undefined) {
          const advice = hint(written) ?? `Did you mean ${nearest(written, Object.keys(fields))}?`;
          throw new Invalid(`is not a setting here. ${advice}`, [written.slice(0, 80)]);
        }
        if (name in values) throw new Invalid(`sets ${name} a second time.`, [written]);
        values[name] = value === null || value === undefined ? undefined : at(written, () => fields[name].read(value));
      }
      return values as Values<Shape>;
    },
  };
}

export function withoutUnset<Settings extends object>(settings: Settings): Settings {
  return Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined)) as Settings;
}

export function requiring<Shape extends Fields, Name extends keyof Shape & string>(
  fields: Shape,
  required: Name[],
): Field<Values<Shape> & Required<Pick<Values<Shape>, Name>>> {
  const loose = mapping(fields);
  return {
    schema: { ...loose.schema, required },
    read(input) {
      const values = loose.read(input);
      const missing = required.find((name) => values[name] === undefined);
      if (missing !== undefined) throw new Invalid(`needs ${missing}.`);
      // An empty `caches:` must not widen a token to every cache.
      const empty = Object.keys(values).find((name) => values[name] === undefined);
      if (empty !== undefined) throw new Invalid('is empty: give it a value or leave it out.', [empty]);
      return values as Values<Shape> & Required<Pick<Values<Shape>, Name>>;
    },
  };
}

/** Settings as a program writes them: sizes and durations may be text, such as `64MiB` or `5m`. */
export type Written<Given> = { [Name in keyof Given]?: number extends Given[Name] ? number | string : Given[Name] };
