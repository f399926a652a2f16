import { MORE_HEAP } from "../util/heap.js";
import { ErrorCode, RpcError } from "./errors.js";

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;
const OPEN_BRACKET = 0x5b;
const CLOSE_BRACKET = 0x5d;
const BLANKS = [0x20, 0x09, 0x0a, 0x0d];
const HEAD_BYTES = 256;
const EMPTY = Buffer.alloc(0);

export interface FramerOptions {
  /** How deeply objects and arrays may nest. */
  readonly maxDepth?: number;
  /** How many of them a message may have. */
  readonly maxContainers?: number;
  /** Gets the first bytes of a message that is too large or too deep, which is then skipped. */
  readonly onRefused: (error: RpcError, head: string) => void;
}

/** The stream holds something that cannot start a message, so nothing after it can be trusted. */
export class FramingError extends RpcError {
  /** The messages that the same chunk completed before the fault. */
  readonly before: readonly string[];

  constructor(byte: number, before: readonly string[]) {
    const found = byte > 0x20 && byte < 0x7f ? `"${String.fromCharCode(byte)}"` : `the byte 0x${byte.toString(16)}`;
    super(ErrorCode.parse, `expected a JSON object or array, not ${found}`);
    this.before = before;
  }
}

/**
 * Splits a byte stream into JSON objects and arrays, with or without blanks between them. It looks at each byte once.
 * No byte of a multi-byte UTF-8 character is ASCII, so a chunk may end anywhere. After `push` throws, discard it.
 */
export class Framer {
  #maxBytes: number;
  readonly #maxDepth: number;
  readonly #maxContainers: number;
  readonly #onRefused: FramerOptions["onRefused"];
  /** The unfinished message. It is copied, since a list of one-byte chunks would weigh far more than its bytes. */
  #buffer = EMPTY;
  #bufferedBytes = 0;
  #depth = 0;
  #containers = 0;
  #inString = false;
  #escaped = false;
  #tooDeep = false;
  #skipping = false;

  constructor(maxBytes: number, { maxDepth = 100_000, maxContainers = Infinity, onRefused }: FramerOptions) {
    this.#maxBytes = maxBytes;
    this.#maxDepth = maxDepth;
    this.#maxContainers = maxContainers;
    this.#onRefused = onRefused;
  }

  /** Raises the limit on a message's size. */
  allow(maxBytes: number): void {
    this.#maxBytes = Math.max(this.#maxBytes, maxBytes);
  }

  /** The messages that `chunk` completes. Their brackets balance; whether they are JSON is for a parser to say. */
  push(chunk: Buffer): string[] {
    const messages: string[] = [];
    for (let start = 0; start < chunk.length; ) {
      const byte = chunk[start] ?? 0;
      if (this.#depth === 0 && byte !== OPEN_BRACE && byte !== OPEN_BRACKET) {
        if (!BLANKS.includes(byte)) throw new FramingError(byte, messages);
        start++;
        continue;
      }
      const end = this.#scan(chunk, start);
      const message = this.#consume(chunk.subarray(start, end));
      if (message !== undefined) messages.push(message);
      start = end;
    }
    return messages;
  }

  /** The offset after the end of the current message, or the chunk's length. */
  #scan(chunk: Buffer, start: number): number {
    let depth = this.#depth;
    if (depth === 0) this.#containers = 0;
    let inString = this.#inString;
    let at = this.#escaped ? start + 1 : start;
    while (at < chunk.length) {
      const byte = chunk[at++];
      if (inString) {
        if (byte === QUOTE) inString = false;
        else if (byte === BACKSLASH) at++;
      } else if (byte === QUOTE) {
        inString = true;
      } else if (byte === OPEN_BRACE || byte === OPEN_BRACKET) {
        this.#containers++;
        if (++depth > this.#maxDepth) this.#tooDeep = true;
      } else if ((byte === CLOSE_BRACE || byte === CLOSE_BRACKET) && --depth === 0) {
        break;
      }
    }
    this.#depth = depth;
    this.#inString = inString;
    this.#escaped = at > chunk.length;
    return Math.min(at, chunk.length);
  }

  #consume(piece: Buffer): string | undefined {
    const broken = this.#skipping ? undefined : this.#exceededLimit(piece);
    if (broken) this.#refuse(piece, broken);
    const complete = this.#depth === 0;
    if (this.#skipping) {
      if (complete) this.#skipping = this.#tooDeep = false;
      return undefined;
    }
    if (complete && this.#bufferedBytes === 0) return piece.toString();
    this.#append(piece);
    return complete ? this.#flush().toString() : undefined;
  }

  #append(piece: Buffer): void {
    const size = this.#bufferedBytes + piece.length;
    if (size > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.min(size * 2, this.#maxBytes));
      this.#buffer.copy(larger, 0, 0, this.#bufferedBytes);
      this.#buffer = larger;
    }
    piece.copy(this.#buffer, this.#bufferedBytes);
    this.#bufferedBytes = size;
  }

  #flush(): Buffer {
    const bytes = this.#buffer.subarray(0, this.#bufferedBytes);
    this.#buffer = EMPTY;
    this.#bufferedBytes = 0;
    return bytes;
  }

  #exceededLimit(piece: Buffer): string | undefined {
    if (this.#tooDeep) return `nest at most ${this.#maxDepth} deep (max-json-depth)`;
    if (this.#bufferedBytes + piece.length > this.#maxBytes) {
      return `be at most ${this.#maxBytes} bytes long (max-message-size)`;
    }
    if (this.#containers <= this.#maxContainers) return undefined;
    return `hold at most ${this.#maxContainers} objects and arrays; ${MORE_HEAP}`;
  }

  #refuse(piece: Buffer, limit: string): void {
    const error = new RpcError(ErrorCode.limit, `a message may ${limit}`);
    const held = this.#flush();
    this.#skipping = true;
    this.#onRefused(error, Buffer.concat([held, piece], Math.min(HEAD_BYTES, held.length + piece.length)).toString());
  }
}
