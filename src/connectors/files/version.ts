import { constants } from "node:fs";
import { open } from "node:fs/promises";
import { tickMsOf } from "../confine.js";
import { UnreadableFile } from "./file-table.js";

/** A file's state, from its metadata and last bytes. */
export interface Version {
  /** Differs after any write, unless that write falls in the clock tick of the one before. */
  readonly id: string;
  readonly size: number;
  /** By the file system's clock, which may not be ours. No program can set this time, unlike the modification time. */
  readonly changedAt: number;
  /** The resolution of the file system's timestamps. */
  readonly tickMs: number;
  readonly endsInNewline: boolean;
}

export async function versionOf(path: string): Promise<Version> {
  // Without O_NONBLOCK, opening a named pipe waits for a writer.
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const info = await file.stat({ bigint: true });
    if (!info.isFile()) throw new UnreadableFile("it is not a regular file");
    const size = Number(info.size);
    const { buffer } = await file.read(Buffer.alloc(2), 0, 2, Math.max(0, size - 2));
    return {
      id: [info.dev, info.ino, info.size, info.mtimeNs, info.ctimeNs].join(":"),
      size,
      changedAt: Number(info.ctimeMs),
      tickMs: tickMsOf(info.ctimeNs),
      endsInNewline: /[\r\n]\0?$/.test(buffer.toString("latin1")),
    };
  } finally {
    await file.close();
  }
}

/** Tracks how long one file has been unchanged, across calls. */
export class QuietPeriod {
  #id: string | undefined;
  #since = 0;

  /** Milliseconds for which the file has certainly been `version`. */
  of(version: Version): number {
    if (version.id !== this.#id) [this.#id, this.#since] = [version.id, performance.now()];
    const byTimestamp = Date.now() - version.changedAt - version.tickMs;
    return Math.max(performance.now() - this.#since, byTimestamp);
  }
}
