/** This is what is stored beside a value. */
export interface Attributes {
  readonly contentType?: string;
  readonly contentEncoding?: string;
  readonly tags?: readonly string[];
  readonly origin?: OriginMetadata;
}

/** This is what an origin said of a value that matters once it has expired. Times are in seconds. */
export interface OriginMetadata {
  readonly etag?: string;
  readonly lastModified?: string;
  /** This is how long a 304 that says nothing renews it for. */
  readonly lifetime?: number;
  /** These two override the cache's own settings. */
  readonly staleWhileRevalidate?: number;
  readonly staleIfError?: number;
}

export const NO_ATTRIBUTES: Attributes = {};
const NO_TAGS: readonly string[] = [];
const NO_BYTES = Buffer.alloc(0);

/** No tag holds a control character. */
const ORIGIN_MARK = '\x01';

/**
 * Encodes attributes as lines of UTF-8: the type, the encoding and the tags, then a mark and five lines of origin
 * metadata. No field holds a line break.
 */
export function encodeAttributes({ contentType = '', contentEncoding = '', tags = [], origin }: Attributes): Buffer {
  if (contentType === '' && contentEncoding === '' && tags.length === 0 && origin === undefined) return NO_BYTES;
  const metadata = origin
    ? [ORIGIN_MARK, origin.etag, origin.lastModified, origin.lifetime, origin.staleWhileRevalidate, origin.staleIfError]
    : [];
  return Buffer.from([contentType, contentEncoding, ...tags, ...metadata].join('\n'));
}

export function decodeAttributes(text: string): Attributes {
  const [contentType, contentEncoding, ...tags] = text.split('\n');
  const metadata = tags.at(-6) === ORIGIN_MARK ? tags.splice(-6) : undefined;
  return {
    contentType: contentType || undefined,
    contentEncoding: contentEncoding || undefined,
    tags: tags.length > 0 ? tags : undefined,
    origin: metadata && decodeOriginMetadata(metadata),
  };
}

function decodeOriginMetadata([, etag, lastModified, ...times]: string[]): OriginMetadata {
  const [lifetime, staleWhileRevalidate, staleIfError] = times.map((time) => (time === '' ? undefined : Number(time)));
  return {
    etag: etag || undefined,
    lastModified: lastModified || undefined,
    lifetime,
    staleWhileRevalidate,
    staleIfError,
  };
}

const LINE_FEED = 10;
const MAX_SHARED = 64;
const MAX_SHARED_TYPE_LENGTH = 100;

/** Numbers the first content types that a cache sees, so that an entry spends one byte on its type. */
export class TypeTable {
  /** The attributes are in the record itself. */
  static readonly INLINE = 255;
  private readonly shared: Attributes[] = [NO_ATTRIBUTES];
  private readonly ids = new Map<string, number>();

  /** The last inline attributes are cached, since they are mostly the same from one entry to the next. */
  private last = { attributes: NO_ATTRIBUTES, bytes: NO_BYTES as Buffer };
  private lastType = { attributes: NO_ATTRIBUTES, bytes: Buffer.from('\n') };

  encode(attributes: Attributes): Buffer {
    const { contentType, contentEncoding, tags = NO_TAGS, origin } = attributes;
    const last = this.last.attributes;
    const lastTags = last.tags ?? NO_TAGS;
    const isSame =
      origin === last.origin &&
      contentType === last.contentType &&
      contentEncoding === last.contentEncoding &&
      tags.length === lastTags.length;
    return isSame && tags.every((tag, i) => tag === lastTags[i])
      ? this.last.bytes
      : this.remember(encodeAttributes(attributes)).bytes;
  }

  decode(source: Buffer, start: number, end: number): Attributes {
    const { bytes, attributes } = this.last;
    let same = 0;
    if (end - start === bytes.length) while (same < bytes.length && bytes[same] === source[start + same]) same++;
    return same === end - start ? attributes : this.remember(Buffer.from(source.subarray(start, end))).attributes;
  }

  /** Decodes only the type and the encoding, which entries share even where their tags and validators differ. */
  decodeType(source: Buffer, start: number, end: number): Attributes {
    const { bytes } = this.lastType;
    let same = 0;
    while (same < bytes.length && bytes[same] === source[start + same]) same++;
    if (same === bytes.length && (start + same === end || (start + same < end && source[start + same] === LINE_FEED)))
      return this.lastType.attributes;
    const text = source.toString('utf8', start, end).split('\n', 2).join('\n');
    this.lastType = { attributes: decodeAttributes(text), bytes: Buffer.from(text) };
    return this.lastType.attributes;
  }

  private remember(bytes: Buffer): TypeTable['last'] {
    this.last = { attributes: decodeAttributes(bytes.toString()), bytes };
    return this.last;
  }

  idOf({ contentType, contentEncoding, tags, origin }: Attributes): number {
    if ((contentEncoding ?? origin) !== undefined || (tags !== undefined && tags.length > 0)) return TypeTable.INLINE;
    if (contentType === undefined) return 0;
    const known = this.ids.get(contentType);
    if (known !== undefined) return known;
    if (this.shared.length > MAX_SHARED || contentType.length > MAX_SHARED_TYPE_LENGTH) return TypeTable.INLINE;
    // The text is copied, since the given one may be a slice that keeps a whole request body alive.
    const copy = Buffer.from(contentType).toString();
    this.ids.set(copy, this.shared.length);
    return this.shared.push({ contentType: copy }) - 1;
  }

  attributesOf(id: number): Attributes {
    return this.shared[id];
  }
}
