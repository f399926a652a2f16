// The framing of the log and of checkpoints, which docs/internals/stored-formats.md describes.
import { createReadStream } from "node:fs";
import { crc32 } from "node:zlib";

const FORMAT = "triggerware-live";
const VERSION = 1;
const NEWLINE = 10;
const [LAST, MORE] = [" ", "+"];
/** The checksum comes first, and covers the rest of the line. */
const CHECKSUM_LENGTH = 8;

const checksum = (text: string | Buffer) => crc32(text).toString(16).padStart(CHECKSUM_LENGTH, "0");

/** One record's line. With `more`, it counts only together with the records that follow it. */
export function frame(json: string, more = false): string {
  const rest = (more ? MORE : LAST) + json;
  return `${checksum(rest)}${rest}\n`;
}

export const HEADER = frame(JSON.stringify({ format: FORMAT, version: VERSION }));

/** How far a file could be read. */
export interface Extent {
  /** The end of its last whole group of records. */
  readonly whole: number;
  /** Something follows that: the start of a write that was never finished. */
  readonly torn: boolean;
}

/** Passes each whole group of records to `apply` as bytes, which may exceed the heap. Throws for damage before the end. */
export async function readGroups(path: string, apply: (records: readonly Buffer[]) => void): Promise<Extent> {
  let [offset, whole, size] = [0, 0, 0];
  let damaged: number | undefined;
  let group: Buffer[] = [];
  const onLine = (line: Buffer) => {
    const start = offset;
    offset += line.length + 1;
    const rest = line.subarray(CHECKSUM_LENGTH);
    if (line.toString("latin1", 0, CHECKSUM_LENGTH) !== checksum(rest) || rest.length === 0) {
      damaged ??= start;
      return;
    }
    if (damaged !== undefined) throw new Error(`it is damaged at byte ${damaged}, and intact records follow`);
    group.push(rest.subarray(1));
    if (rest.toString("latin1", 0, 1) === MORE) return;
    if (start === 0) checkHeader(String(group[0]));
    else apply(group);
    [group, whole] = [[], offset];
  };

  let unfinished: Buffer[] = [];
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      const piece = chunk.subarray(start, end);
      onLine(unfinished.length > 0 ? Buffer.concat([...unfinished, piece]) : piece);
      [unfinished, start] = [[], end + 1];
    }
    if (start < chunk.length) unfinished.push(chunk.subarray(start));
  }
  return { whole, torn: size > whole };
}

function checkHeader(json: string): void {
  const { format, version } = JSON.parse(json) as { format?: unknown; version?: unknown };
  if (format !== FORMAT) throw new Error("it does not start as this server's files do");
  if (version !== VERSION) {
    throw new Error(`it has format ${String(version)}, from a newer server; this one reads format ${VERSION}`);
  }
}
