const BYTES = '\0bytes';
const MAP = '\0map';

/** Writes JSON that also holds the Buffers and Maps in the values of Next.js. */
export function encode(value: unknown): string {
  // A Buffer's own toJSON would first make an array of all its bytes, so Buffers are replaced from their parent.
  const shallow = (part: unknown) =>
    part instanceof Uint8Array ? { [BYTES]: Buffer.from(part).toString('base64') } : part;
  return JSON.stringify(value, (_, part) => {
    if (part instanceof Map) return { [MAP]: [...part] };
    if (Array.isArray(part)) return part.map(shallow);
    if (typeof part !== 'object' || part === null) return part;
    return Object.fromEntries(Object.entries(part).map(([name, inner]) => [name, shallow(inner)]));
  });
}

export function decode(bytes: Buffer): unknown {
  return JSON.parse(bytes.toString(), (_, part) => {
    if (typeof part?.[BYTES] === 'string') return Buffer.from(part[BYTES], 'base64');
    return Array.isArray(part?.[MAP]) ? new Map(part[MAP]) : part;
  });
}
