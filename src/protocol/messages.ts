import type { ErrorData } from "./errors.js";
import { stringifyJson } from "./json.js";

/** Raw elements of this size or more are written as bytes, and never decoded. */
const LONG_BYTES = 1 << 14;
/** A placeholder for such bytes. It cannot occur in JSON. */
const BYTES_MARK = "\0";

/** Text that is JSON already. As a member of an object, at any depth outside arrays, it is written as it is. */
export class RawJson {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

/** The same for an array, given as the UTF-8 of what is between its brackets. */
export class RawElements {
  readonly bytes: Buffer;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  get text(): string {
    return `[${this.bytes.toString()}]`;
  }
}

export function rawArray(elements: readonly string[]): RawJson {
  return new RawJson(`[${elements.join(",")}]`);
}

export interface ErrorMember {
  readonly code: number;
  readonly message: string;
  readonly data?: ErrorData | undefined;
}

export type Message =
  | Readonly<{ id: unknown; result: unknown }>
  | Readonly<{ id: unknown; error: ErrorMember }>
  | Readonly<{ method: string; params: object }>;

/** One line of JSON, without its line end. Members keep their order, and undefined ones are left out. */
export function writeMessage(message: Message): string {
  return writeJson({ jsonrpc: "2.0", ...message });
}

/** A message or a batch of them, with its line end. It is a Buffer if it has large raw elements. */
export function writeLine(message: Message | readonly Message[]): string | Buffer {
  const kept: Buffer[] = [];
  const write = (each: Message) => writeJson({ jsonrpc: "2.0", ...each }, kept);
  const line = "length" in message ? `[${message.map(write).join(",")}]\n` : `${write(message)}\n`;
  if (kept.length === 0) return line;
  return Buffer.concat(line.split(BYTES_MARK).flatMap((text, at) => [Buffer.from(text), ...kept.slice(at, at + 1)]));
}

/** With `kept`, large raw elements are appended to that list, and a placeholder is written for each. */
export function writeJson(value: unknown, kept?: Buffer[]): string {
  if (value instanceof RawJson) return value.text;
  if (value instanceof RawElements) {
    if (!kept || value.bytes.length < LONG_BYTES) return value.text;
    kept.push(value.bytes);
    return `[${BYTES_MARK}]`;
  }
  if (typeof value !== "object" || value === null || Array.isArray(value)) return stringifyJson(value);
  let members = "";
  for (const [key, member] of Object.entries(value)) {
    if (member !== undefined) members += `${members && ","}${JSON.stringify(key)}:${writeJson(member, kept)}`;
  }
  return `{${members}}`;
}
