export type Encoding = 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32';

/** Tells the encoding from a byte-order mark, or else from the zero bytes that UTF-16 gives ASCII text. */
export function detectEncoding(head: Uint8Array): Encoding {
  const [a, b, c, d] = head;
  if ((a === 0 && b === 0) || (b !== 0 && a === 0xff && c === 0 && d === 0) || (b === 0 && c === 0 && d === 0))
    return 'utf-32';
  if ((a === 0xff && b === 0xfe) || b === 0) return 'utf-16le';
  if ((a === 0xfe && b === 0xff) || a === 0) return 'utf-16be';
  return 'utf-8';
}

export const SAVE_AS_UTF8 = 'Save the file as UTF-8.';

/** A mistake in a file, a flag or the surroundings, for the person at the terminal: shown with no stack trace. */
export class UserError extends Error {
  override readonly name = 'UserError';
}
