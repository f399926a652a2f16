const BACKSLASH = 92;
const TAB = 9;
const NEWLINE = 10;
const NULL = Buffer.from("\\N");

/** For each byte that needs it, the letter that follows a backslash in its place. */
const ESCAPES = new Uint8Array(256);
for (const [byte, letter] of Object.entries({ "\\": "\\", "\t": "t", "\n": "n", "\r": "r", "\0": "0" }))
  ESCAPES[byte.charCodeAt(0)] = letter.charCodeAt(0);

/** Gathers rows of raw values as COPY text, without making a string of any. */
export class CopyText {
  size = 0;
  #bytes = Buffer.allocUnsafe(4096);
  readonly #inHex: readonly boolean[];

  constructor(inHex: readonly boolean[]) {
    this.#inHex = inHex;
  }

  add(row: readonly (Buffer | null)[]): void {
    for (let column = 0; column < row.length; column++) {
      const value = row[column] ?? null;
      const bytes = this.#reserve(2 * (value?.length ?? 1) + 1);
      let at = this.size;
      if (value === null) at += NULL.copy(bytes, at);
      else if (this.#inHex[column]) at += bytes.write(value.toString("hex"), at, "latin1");
      else {
        for (let from = 0; from < value.length; from++) {
          const byte = value[from] as number;
          const letter = ESCAPES[byte];
          if (letter) bytes[at++] = BACKSLASH;
          bytes[at++] = letter || byte;
        }
      }
      bytes[at++] = column === row.length - 1 ? NEWLINE : TAB;
      this.size = at;
    }
  }

  /** All that was added since the last call. */
  take(): Buffer {
    const taken = Buffer.from(this.#bytes.subarray(0, this.size));
    this.size = 0;
    return taken;
  }

  #reserve(more: number): Buffer {
    if (this.size + more > this.#bytes.length)
      this.#bytes = Buffer.concat([this.#bytes.subarray(0, this.size)], 2 * this.size + more);
    return this.#bytes;
  }
}
