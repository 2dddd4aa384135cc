const INITIAL_BYTES = 64 * 1024;
/** Words are written whole, so a write may spill this far. */
const SPILL_BYTES = 16;

/** `JSON.stringify` escapes a longer value faster. */
const MAX_ESCAPED_BYTES = 1024;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;

/** Holds a text that is written often, already encoded as 32-bit words. */
export class EncodedLiteral {
  readonly words: number[] = [];

  constructor(readonly text: string) {
    for (let i = 0; i < text.length; i++) this.words[i >> 2] |= text.charCodeAt(i) << ((i & 3) * 8);
  }
}

/** Builds JSON in one buffer: joining a batch's results as strings costs more than looking them up. */
export class ByteWriter {
  length = 0;
  private bytes = Buffer.alloc(INITIAL_BYTES);
  private view = new DataView(this.bytes.buffer);

  text(byteText: string): void {
    this.reserve(byteText.length);
    this.length += this.bytes.write(byteText, this.length, 'latin1');
  }

  literal({ words, text }: EncodedLiteral): void {
    this.reserve(text.length);
    const { view, length } = this;
    for (let i = 0; i < words.length; i++) view.setInt32(length + i * 4, words[i], true);
    this.length += text.length;
  }

  /** Writes a whole number below 2^31. */
  digits(number: number): void {
    this.reserve(0);
    for (let power = 10; power <= number; power *= 10) this.length++;
    const { bytes } = this;
    let at = this.length++;
    let rest = number;
    do {
      const next = (rest / 10) | 0;
      bytes[at--] = 48 + rest - next * 10;
      rest = next;
    } while (rest > 0);
  }

  /** Writes a value as the inside of a JSON string, or returns false if it needs more than a few simple escapes. */
  asciiValue(value: Uint8Array): boolean {
    this.reserve(value.length);
    this.bytes.set(value, this.length);
    const { view } = this;
    const end = this.length + value.length;
    view.setInt32(end, 0x20202020);
    // This tests four bytes at a time. A byte's top bit ends up set if it is over 127, under 32, a quote or a
    // backslash.
    let marks = 0;
    for (let at = this.length; at < end; at += 4) {
      const word = view.getInt32(at, true);
      marks |= word | (word - 0x20202020) | ((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101);
    }
    if ((marks & 0x80808080) !== 0) return value.length <= MAX_ESCAPED_BYTES && this.escape(value);
    this.length = end;
    return true;
  }

  /** Returns what was written since the last call. The bytes are valid until the next write. */
  takeBytes(): Buffer {
    const bytes = this.bytes.subarray(0, this.length);
    this.length = 0;
    if (this.bytes.length > INITIAL_BYTES) this.moveTo(INITIAL_BYTES);
    return bytes;
  }

  take(): string {
    return this.takeBytes().toString('latin1');
  }

  private escape(value: Uint8Array): boolean {
    this.reserve(2 * value.length);
    const { bytes } = this;
    let at = this.length;
    for (let i = 0; i < value.length; i++) {
      const byte = value[i];
      if (byte < 0x20 || byte > 0x7f) return false;
      if (byte === QUOTE || byte === BACKSLASH) bytes[at++] = BACKSLASH;
      bytes[at++] = byte;
    }
    this.length = at;
    return true;
  }

  private reserve(bytes: number): void {
    const needed = this.length + bytes + SPILL_BYTES;
    if (needed > this.bytes.length) this.moveTo(needed * 2);
  }

  private moveTo(capacity: number): void {
    this.bytes = Buffer.concat([this.bytes.subarray(0, this.length)], capacity);
    this.view = new DataView(this.bytes.buffer, this.bytes.byteOffset);
  }
}
