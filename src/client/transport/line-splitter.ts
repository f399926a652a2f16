import { constants } from "node:buffer";
import { FramingError } from "../../protocol/framing.js";

const NEWLINE = 0x0a;
const STARTS = Buffer.from("{[\n");

/** Splits what the server sends, which is one message a line. That is much quicker than following the brackets. */
export class LineSplitter {
  #pieces: Buffer[] = [];
  #bytes = 0;

  /** The messages that `chunk` completes. After it throws, discard this. */
  *push(chunk: Buffer): Generator<string, void> {
    for (let start = 0; start < chunk.length; ) {
      const first = chunk[start] as number;
      if (this.#bytes === 0 && !STARTS.includes(first)) throw new FramingError(first, []);
      const end = chunk.indexOf(NEWLINE, start);
      if (end >= 0 && this.#bytes === 0) {
        if (end > start) yield chunk.toString("utf8", start, end);
      } else {
        this.#append(chunk.subarray(start, end < 0 ? chunk.length : end));
        if (end < 0) return;
        yield this.#flush();
      }
      start = end + 1;
    }
  }

  #append(piece: Buffer): void {
    this.#bytes += piece.length;
    if (this.#bytes > constants.MAX_STRING_LENGTH) throw new Error("a message is longer than any string can be");
    this.#pieces.push(piece);
  }

  #flush(): string {
    const line = Buffer.concat(this.#pieces, this.#bytes);
    this.#pieces = [];
    this.#bytes = 0;
    return line.toString();
  }
}
