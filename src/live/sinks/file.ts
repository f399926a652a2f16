import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { confine } from "../../connectors/confine.js";
import type { FileAccess } from "../../connectors/contract.js";
import { describeDiskError, messageOf } from "../../protocol/errors.js";
import { partsOf } from "../delta-parts.js";
import { syncFolder } from "../storage/lines.js";
import type { MemoryTable } from "../tables/table.js";
import { elementsOf } from "../values/json-text.js";
import type { Outlet, SinkDelta } from "./sink.js";

const { O_APPEND, O_CREAT, O_NOFOLLOW = 0, O_NONBLOCK = 0, O_RDWR } = constants;
const EXTENSION = /\.(jsonl|ndjson)$/i;
const WRITE_CHARACTERS = 1 << 20;
const LINE_START = '{"sink":';

/**
 * Opens a file that a sink may add to, and gives its real path. Links can be changed at any time, so this comes before
 * each write. The extension keeps a client from adding text to the programs, tables and settings under a root.
 */
export async function openSinkFile(path: string, access: FileAccess): Promise<{ file: FileHandle; real: string }> {
  const real = await confine(path, access).catch(async (error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT")
      throw new Error(messageOf(error).replace("connectors cannot read", "sinks cannot write"));
    return join(await confine(dirname(path), access), basename(path));
  });
  if (!EXTENSION.test(real)) throw new Error("a sink's file has to end in .jsonl or .ndjson");
  const file = await open(real, O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK).catch(
    (error: NodeJS.ErrnoException) => {
      throw (
        describeDiskError(error, dirname(real)) ??
        new Error(error.code === "ELOOP" ? `${path} is a link to nothing` : `cannot write ${path}: ${messageOf(error)}`)
      );
    },
  );
  const stats = await file.stat();
  if (stats.isFile() && stats.nlink <= 1) return { file, real };
  await file.close();
  throw new Error(`${path} is not a plain file with one name`);
}

/** Appends a line for each delta. The file is opened for each write, so it can be rotated. */
export function fileOutlet(name: string, path: string, table: MemoryTable, access: FileAccess): Outlet {
  const keys = table.columns.map((column) => JSON.stringify(column.name));
  const objectOf = (row: string) => `{${elementsOf(row).map((value, at) => `${keys[at]}:${value}`)}}`;
  function* lineOf({ seq, time, changes }: SinkDelta) {
    yield `${LINE_START}${JSON.stringify(name)},"seq":${seq},"timestamp":"${time.toISOString()}"`;
    for (const side of ["deleted", "added"] as const) {
      yield `,"${side}":[`;
      let comma = "";
      for (const part of partsOf(changes, table.codec, [side === "deleted" ? -1 : 1])) {
        yield comma + part[side].map(objectOf).join();
        comma = ",";
      }
      yield "]";
    }
    yield "}\n";
  }
  return {
    batch: 10_000,
    async send(deltas) {
      const { file, real } = await openSinkFile(path, access);
      try {
        const { size } = await file.stat();
        let text = await mendEnd(file, size);
        for (const delta of deltas) {
          for (const piece of lineOf(delta)) {
            text += piece;
            if (text.length < WRITE_CHARACTERS) continue;
            await file.appendFile(text);
            text = "";
          }
        }
        await file.appendFile(text);
        await file.datasync();
        if (size === 0) await syncFolder(dirname(real));
      } catch (error) {
        throw describeDiskError(error, dirname(real)) ?? error;
      } finally {
        await file.close();
      }
    },
  };
}

/** Cuts off a last line that a sink left unfinished. Anyone else's is kept, and this returns the line end that it lacks. */
async function mendEnd(file: FileHandle, size: number): Promise<string> {
  const read = async (from: number, length: number) => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, from);
    return buffer.subarray(0, bytesRead);
  };
  let start = size;
  for (let length = 1, found = -1; start > 0 && found < 0; length = 1 << 16) {
    const from = Math.max(0, start - length);
    found = (await read(from, start - from)).lastIndexOf("\n");
    start = from + found + 1;
  }
  if (start === size) return "";
  if (!LINE_START.startsWith((await read(start, LINE_START.length)).toString())) return "\n";
  await file.truncate(start);
  return "";
}
