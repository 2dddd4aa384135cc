import { pipeline, Readable } from 'node:stream';
import { parse } from 'csv-parse';
import { parse as parseAll } from 'csv-parse/sync';
import { looseName } from '../fields/fields.js';
import { quote } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { readable, trimmed } from './lines.js';
import type { Input, Reading, TraceOptions } from './reading.js';
import { isMethodName, isSizeName, isWrite, listed } from './reading.js';

const DELIMITERS = [',', '\t', ';', '|'];
const SEPARATOR_LINE = /^sep=(.)$/i;
const KEY_NAME = /^(cache|request|object)?(key|url|uri|path|id|name)$/;
const LENIENT = {
  relax_quotes: true,
  relax_column_count: true,
  skip_empty_lines: true,
  ltrim: true,
  record_delimiter: '\n',
};

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return parseAll(line, { ...LENIENT, delimiter, ltrim: delimiter !== '\t' })[0] ?? [];
  } catch {
    return [];
  }
}

/** Returns the delimiter that splits most of these lines into the same number of cells, and that share of the lines. */
export function guessDelimiter(sample: string[]): { delimiter: string; agreement: number } {
  const declared = SEPARATOR_LINE.exec(sample[0] ?? '');
  if (declared !== null) return { delimiter: declared[1], agreement: 1 };
  let best = { delimiter: ',', agreement: 0, cells: 0 };
  for (const delimiter of DELIMITERS) {
    const counts = sample.map((line) => cellsOf(line, delimiter).length);
    for (const cells of new Set(counts)) {
      const agreement = counts.filter((count) => count === cells).length / sample.length;
      const better = agreement > best.agreement || (agreement === best.agreement && cells > best.cells);
      if (cells > 1 && better) best = { delimiter, agreement, cells };
    }
  }
  return best;
}

/** Passes on the chosen cell of each row. Rows above a named column's header are titles. */
export async function readCsv({ path, lines, sample, add, ...options }: Input): Promise<Reading> {
  const guess = guessDelimiter(sample);
  const delimiter =
    guess.agreement < 0.5 && /^\d+$/.test(options.column ?? '') && options.column !== '1' ? ' ' : guess.delimiter;
  const rows = sample.filter((line) => !SEPARATOR_LINE.test(line)).map((line) => cellsOf(line, delimiter).map(trimmed));
  const { index, header } = findColumn(path, rows, options);
  const sizes =
    options.bytesColumn === undefined ? undefined : findColumn(path, rows, { ...options, column: options.bytesColumn });
  const names = header ?? sizes?.header;
  const sizeIndex = sizes?.index ?? names?.findIndex(isSizeName) ?? -1;

  const methodIndex = names?.findIndex((name, i) => i !== index && isMethodName(name)) ?? -1;

  async function* texts() {
    for await (const batch of lines) if (batch.length > 0) yield Buffer.from(`${batch.join('\n')}\n`, 'latin1');
  }
  const parser = parse({
    ...LENIENT,
    delimiter,
    ltrim: delimiter !== '\t',
    encoding: 'latin1',
    max_record_size: 2 ** 20,
  });
  const isHeader = (row: string[]) => names?.every((name, i) => name === trimmed(row[i] ?? ''));
  let started = names === undefined;
  let skipped = 0;
  for await (const row of pipeline(Readable.from(texts()), parser, () => {}) as AsyncIterable<string[]>) {
    const key = trimmed(row[index] ?? '');
    // The header comes again where files were joined.
    if (isHeader(row)) started = true;
    else if (!started || /^sep=/i.test(row[0]) || row.every((cell) => trimmed(cell) === '')) continue;
    else if (key === '' || isWrite(row[methodIndex])) skipped++;
    else add(key, row[sizeIndex]);
  }
  const column = names === undefined ? `${index + 1}, with no header` : quote(readable(names[index] ?? ''));
  return { description: `CSV, by the column ${column}`, skipped };
}

function findColumn(
  path: string,
  rows: string[][],
  { column, header }: TraceOptions,
): { index: number; header?: string[] } {
  const width = Math.max(...rows.map((row) => row.length));
  const filled = Math.max(...rows.map((row) => row.filter(Boolean).length));
  const first = rows.find((row) => row.filter(Boolean).length >= Math.min(2, filled)) ?? [];
  const firstRow = `Its first row has ${listed(first)}.`;
  if (column === undefined) {
    throw new UserError(
      `${path} looks like CSV. Choose the key with --column NAME or NUMBER, or say --format lines. ${firstRow}`,
    );
  }
  if (/^\d+$/.test(column)) {
    const index = Number(column) - 1;
    if (index < 0 || index >= width)
      throw new UserError(`${path} has columns 1 to ${width}, and no column ${column}. ${firstRow}`);
    return { index, header: (header ?? isHeaderOf(first, rows, index)) ? first : undefined };
  }
  const isWanted = (cell: string) => looseName(readable(cell)) === looseName(column);
  const names = rows.find((row) => row.some(isWanted));
  if (names === undefined) throw new UserError(`${path} has no column named ${quote(column)}. ${firstRow}`);
  if (names.filter(isWanted).length > 1)
    throw new UserError(`${path} has two columns named ${quote(column)}. Give a number, and --header.`);
  return { index: names.findIndex(isWanted), header: names };
}

/** A row of names is all words, above a column that has none, or above keys with the usual name for one. */
function isHeaderOf(first: string[], rows: string[][], keyIndex: number): boolean {
  const isWord = (cell = '') => /^[^\d/:]+\d?$/.test(cell);
  const below = rows.slice(rows.indexOf(first) + 1).filter((row) => row.some(Boolean) && `${row}` !== `${first}`);
  if (!first.filter(Boolean).every(isWord) || below.some((row) => row[keyIndex] === first[keyIndex])) return false;
  const hasNoWords = (column: number) => below.some((row) => row[column]) && below.every((row) => !isWord(row[column]));
  return (
    KEY_NAME.test(looseName(first[keyIndex] ?? '')) || first.some((name, column) => name !== '' && hasNoWords(column))
  );
}
