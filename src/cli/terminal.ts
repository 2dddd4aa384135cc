import { Transform } from 'node:stream';
import { showProgress } from '../support/progress.js';

/** These characters could move the cursor, start an escape sequence or reorder the line. */
const CONTROLS = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const PROGRESS_MS = 200;

export const withoutControls = (text: string): string =>
  text.replace(CONTROLS, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

export const jsonText = (value: unknown): string => withoutControls(JSON.stringify(value));

/** A key is printed as it is, or as a JSON string if it has a control character or starts with a quote. */
export const keyText = (key: string): string =>
  key.startsWith('"') || key.search(CONTROLS) >= 0 ? jsonText(key) : key;

/** Prints a line, and waits if the reader is slow. */
export function print(line: string): Promise<unknown> {
  return new Promise((resolve) => process.stdout.write(`${line}\n`, resolve));
}

export function tableText(rows: string[][]): string {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column]))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** Passes bytes on, and shows on a terminal how far a slow transfer has come. */
export function progressMeter(total?: number): Transform {
  const mib = (bytes: number) => (bytes / 2 ** 20).toFixed(1);
  let bytes = 0;
  let shownAt = performance.now();
  return new Transform({
    transform(chunk: Buffer, _encoding, done) {
      bytes += chunk.length;
      if (performance.now() - shownAt > PROGRESS_MS) {
        shownAt = performance.now();
        showProgress(total ? `${mib(bytes)} of ${mib(total)} MiB` : `${mib(bytes)} MiB`);
      }
      done(null, chunk);
    },
    flush(done) {
      showProgress('');
      done();
    },
  });
}
