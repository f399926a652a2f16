import { constants } from "node:fs";
import { type FileHandle, open } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { confine } from "../../connectors/confine.js";
import { describeDiskError, ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { splitArray } from "../../protocol/json.js";
import { objectKeys } from "../../protocol/types.js";
import { KeyedMutex } from "../../util/semaphore.js";
import { syncFolder } from "../../util/sync-folder.js";
import type { Delta } from "../delta.js";
import { type ConsumerContext, type ConsumerType, DeliveryError, type FeedInfo } from "./consumer.js";

const { O_APPEND, O_CREAT, O_NOFOLLOW = 0, O_NONBLOCK = 0, O_RDWR } = constants;
const EXTENSION = /\.(jsonl|ndjson)$/i;
const WRITE_CHARACTERS = 1 << 20;
const LINE_STARTS = ['{"sink":', '{"trigger":'];

/** By path. A long line takes several writes, and another consumer of the file would cut it off as unfinished. */
const writers = new KeyedMutex();

/** Appends a line of JSON for each delta. The file is opened for each write, so it can be rotated. */
export const file: ConsumerType = {
  options: ["path"],

  check(given, { kind, author, policy }) {
    const refuse = (problem: string) => new RpcError(ErrorCode.invalidParams, problem);
    const { path, ...rest } = typeof given === "object" ? ({ ...given } as { path?: unknown }) : { path: given };
    if (typeof path !== "string" || path === "" || Object.keys(rest).length > 0) throw refuse('"file" must be a path');
    if (author === "operator" || !policy.onlyConfiguredConnectors) return { path };
    throw refuse(`a ${kind} cannot write a file, since the server runs with --only-configured-connectors`);
  },

  async prepare({ path }, context) {
    const { handle, real } = await openFile(String(path), context);
    await handle.close();
    return { path: real };
  },

  describe: ({ path }) => String(path),

  open: ({ path }, feed, context) => ({
    batch: 10_000,
    send: (deltas, { signal }) =>
      writers.use(String(path), () => append(String(path), linesOf(deltas, feed, context, signal), context)),
  }),
};

async function* linesOf(deltas: readonly Delta[], feed: FeedInfo, { kind }: ConsumerContext, signal: AbortSignal) {
  const keys = objectKeys(feed.columns).map((name) => JSON.stringify(name));
  const objectOf = (row: string) => `{${splitArray(row).map((value, at) => `${keys[at]}:${value}`)}}`;
  let text = "";
  for (const delta of deltas) {
    text += `{"${kind}":${JSON.stringify(feed.name)},"seq":${delta.seq},"timestamp":"${delta.time.toISOString()}"`;
    text += ',"deleted":[';
    let [deletions, additions] = [0, 0];
    for await (const { deleted, added } of delta.parts(signal)) {
      for (const row of deleted) text += (deletions++ > 0 ? "," : "") + objectOf(row);
      for (const row of added) text += (additions++ > 0 ? "," : '],"added":[') + objectOf(row);
      if (text.length < WRITE_CHARACTERS) continue;
      yield text;
      text = "";
    }
    text += additions > 0 ? "]}\n" : '],"added":[]}\n';
  }
  yield text;
}

/** Resolves once the text is on the disk. */
async function append(path: string, texts: AsyncIterable<string>, context: ConsumerContext): Promise<void> {
  const { handle, real } = await openFile(path, context).catch((error: unknown) => {
    throw new DeliveryError(messageOf(error));
  });
  try {
    const { size } = await handle.stat();
    await repairEnd(handle, size);
    for await (const text of texts) await handle.appendFile(text);
    await handle.datasync();
    if (size === 0) await syncFolder(dirname(real));
  } catch (error) {
    if (error instanceof RpcError) throw error;
    throw new DeliveryError(messageOf(describeDiskError(error, dirname(real)) ?? error));
  } finally {
    await handle.close();
  }
}

/**
 * Opens a file that may be added to, and gives its real path. Links can be changed at any time, so this comes before
 * each write. The extension keeps a client from adding text to the programs, tables and settings under a root.
 */
async function openFile(path: string, { kind, policy }: ConsumerContext) {
  const real = await confine(path, policy.files).catch(async (error: NodeJS.ErrnoException) => {
    if (error.code === "ENOENT") return join(await confine(dirname(path), policy.files), basename(path));
    throw new Error(messageOf(error).replace("connectors cannot read", `${kind}s cannot write`));
  });
  if (!EXTENSION.test(real)) throw new Error(`a ${kind}'s file has to end in .jsonl or .ndjson`);
  const handle = await open(real, O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK).catch(
    (error: NodeJS.ErrnoException) => {
      throw (
        describeDiskError(error, dirname(real)) ??
        new Error(error.code === "ELOOP" ? `${path} is a link to nothing` : `cannot write ${path}: ${messageOf(error)}`)
      );
    },
  );
  const stats = await handle.stat();
  if (stats.isFile() && stats.nlink <= 1) return { handle, real };
  await handle.close();
  throw new Error(`${path} is not a plain file with one name`);
}

/** Cuts off a last line that a consumer left unfinished. Anyone else's is kept, and gets the line end that it lacks. */
async function repairEnd(handle: FileHandle, size: number): Promise<void> {
  const read = async (from: number, length: number) => {
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(length), 0, length, from);
    return buffer.subarray(0, bytesRead);
  };
  let start = size;
  for (let length = 1, found = -1; start > 0 && found < 0; length = 1 << 16) {
    const from = Math.max(0, start - length);
    found = (await read(from, start - from)).lastIndexOf("\n");
    start = from + found + 1;
  }
  if (start === size) return;
  const line = (await read(start, 16)).toString();
  if (LINE_STARTS.some((ours) => ours.startsWith(line) || line.startsWith(ours))) await handle.truncate(start);
  else await handle.appendFile("\n");
}
