import { quote } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { readable, trimmed } from './lines.js';
import type { Input, Reading } from './reading.js';
import { eachLine, isMethodName, isNamed, isSizeName, isWrite, listed } from './reading.js';

export const JSON_LINE = /^\s*\{.*\}\s*,?\s*$/;
const MAX_NAME_DEPTH = 4;

type Json = Record<string, unknown>;
const isObject = (value: unknown): value is Json => typeof value === 'object' && value !== null;

/** Escapes become the bytes of UTF-8, as text that is written out is. */
function parseLine(line: string): Json | undefined {
  const asBytes = (escapes: string) =>
    escapes === '\\\\'
      ? escapes
      : JSON.stringify(Buffer.from(JSON.parse(`"${escapes}"`)).toString('latin1')).slice(1, -1);
  try {
    return JSON.parse(line.replace(/,$/, '').replace(/\\\\|(?:\\u[0-9a-f]{4})+/gi, asBytes));
  } catch {
    return undefined;
  }
}

/** A dot leads into an object, unless it is part of a name. */
function fieldAt(value: unknown, path: string): unknown {
  if (!isObject(value)) return undefined;
  if (Object.hasOwn(value, path)) return value[path];
  for (let dot = path.indexOf('.'); dot > 0; dot = path.indexOf('.', dot + 1)) {
    const found = fieldAt(Object.hasOwn(value, path.slice(0, dot)) && value[path.slice(0, dot)], path.slice(dot + 1));
    if (found !== undefined) return found;
  }
  return undefined;
}

function namesIn(value: Json, depth = 1): string[] {
  return Object.entries(value).flatMap(([name, inner]) =>
    isObject(inner) && depth < MAX_NAME_DEPTH ? namesIn(inner, depth + 1).map((rest) => `${name}.${rest}`) : [name],
  );
}

export async function readJsonLines(input: Input): Promise<Reading> {
  const { path, column, bytesColumn } = input;
  const names = [...new Set(input.sample.flatMap((line) => namesIn(parseLine(trimmed(line)) ?? {})))];
  const fields = `It has ${listed(names)}.`;
  if (column === undefined) throw new UserError(`${path} is JSON lines. Choose the key with --column NAME. ${fields}`);
  const known = (wanted: string) => {
    const name = names.find((one) => readable(one) === wanted) ?? names.find((one) => isNamed(one, wanted));
    if (name === undefined)
      throw new UserError(`${path} has no field named ${quote(wanted)} for --column or --bytes-column. ${fields}`);
    return name;
  };
  const [keyName, bytesName] = [known(column), bytesColumn === undefined ? names.find(isSizeName) : known(bytesColumn)];
  const methodName = names.find((name) => name !== keyName && isMethodName(name));
  const skipped = await eachLine(input, (line) => {
    const record = parseLine(line);
    const key = fieldAt(record, keyName);
    if ((typeof key !== 'string' && typeof key !== 'number') || key === '') return line === '[' || line === ']';
    if (methodName !== undefined && isWrite(fieldAt(record, methodName))) return false;
    input.add(`${key}`, bytesName && `${fieldAt(record, bytesName) ?? '-'}`);
    return true;
  });
  return { description: `JSON lines, by the field ${quote(readable(keyName))}`, skipped };
}
