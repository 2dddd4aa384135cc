import { messageOf } from '../../src/support/problem.js';
import { showProgress } from '../../src/support/progress.js';

/** Runs a script's work, shows a failure plainly, and exits, which ends the servers that it started. */
export function runScript(work: () => Promise<void>): void {
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
  work().then(
    () => process.exit(),
    (error) => {
      showProgress('');
      console.error(messageOf(error));
      process.exit(1);
    },
  );
}

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export const whole = (value: number): string => Math.round(value).toLocaleString('en');
export const mebibytes = (bytes: number): string => whole(bytes / 2 ** 20);

/** Prints a Markdown table. */
export function printTable(title: string, head: string[], rows: string[][]): void {
  showProgress('');
  const widths = head.map((_, column) => Math.max(3, ...[head, ...rows].map((row) => row[column].length)));
  const line = (cells: string[]) =>
    `| ${cells.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]))).join(' | ')} |`;
  const rule = widths.map((width, i) => (i === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`));
  console.log([`\n### ${title}\n`, ...[head, rule, ...rows].map(line)].join('\n'));
}
