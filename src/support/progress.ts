/** Rewrites one line on a terminal, and stays silent in a pipe. The empty text clears it. */
export function showProgress(text: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\x1b[2K${text}`);
}
