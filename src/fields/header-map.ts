import type { Field } from './fields.js';
import { entriesOf, Invalid } from './fields.js';

const MAX_HEADERS = 32;
const MAX_VALUE_LENGTH = 8192;
/** These headers describe the transfer or a range of the value, so only Larder may set them. */
const RESERVED =
  /^(connection|keep-alive|content-length|transfer-encoding|te|upgrade|expect|accept-encoding|range|if-.*)$/i;

/** Headers by name. A value may be a secret, so no message quotes one. */
export const headerMap: Field<Record<string, string>> = {
  schema: { type: 'object', additionalProperties: { type: 'string' } },
  read(input) {
    const pairs = entriesOf(input);
    if (pairs.length > MAX_HEADERS) throw new Invalid(`has ${pairs.length} headers; the limit is ${MAX_HEADERS}.`);
    const seen = new Set<string>();
    const read = ([name, value]: [string, unknown]) => {
      if (!/^[\w!#$%&'*+.^`|~-]{1,128}$/.test(name)) throw new Invalid('has a name that no header can have.');
      if (RESERVED.test(name)) throw new Invalid('is set by Larder itself.', [name]);
      if (seen.size === seen.add(name.toLowerCase()).size) throw new Invalid('is given twice.', [name]);
      const text = typeof value === 'string' || typeof value === 'number' ? `${value}`.trim() : '';
      if (/^[\t -~]+$/.test(text) && text.length <= MAX_VALUE_LENGTH) return [name, text];
      throw new Invalid(`must be one line of 1 to ${MAX_VALUE_LENGTH} ASCII characters.`, [name]);
    };
    return Object.fromEntries(pairs.map(read));
  },
};
