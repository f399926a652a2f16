import { chmod, readdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../protocol/errors.js";

/** A server that was just killed keeps its lock until the system has cleaned up its process. */
const LOCK_WAIT_MS = 2000;
const LOCK_RETRY_MS = 25;

/** Creates the file if absent, and makes it private. An existing file is not opened: closing it would drop our locks. */
export async function createPrivateFile(path: string, text = ""): Promise<void> {
  await writeFile(path, text, { flag: "wx", mode: 0o600, flush: true }).catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "EEXIST") throw error;
    return chmod(path, 0o600);
  });
}

/**
 * Locks the data directory for this server, and clears what a killed one left there. Returns the function that unlocks it.
 * The lock is the operating system's, taken through SQLite, so it ends with the process however that ends.
 */
export async function lockDataDir(dataDir: string): Promise<() => Promise<void>> {
  const { default: Sqlite } = await import("libsql");
  const path = join(dataDir, "lock");
  await createPrivateFile(path).catch((error: unknown) => {
    throw new Error(`the data directory ${dataDir} cannot be written: ${messageOf(error)}`);
  });
  const lock = new Sqlite(path);
  for (let waited = 0; ; waited += LOCK_RETRY_MS) {
    try {
      lock.exec("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE");
      break;
    } catch (error) {
      const busy = (error as { code?: string }).code === "SQLITE_BUSY";
      if (!busy || waited >= LOCK_WAIT_MS) {
        lock.close();
        const problem = busy ? "is in use by another server" : `cannot be locked: ${messageOf(error)}`;
        throw new Error(`the data directory ${dataDir} ${problem}`);
      }
    }
    await sleep(LOCK_RETRY_MS);
  }
  await clearWorkFolders(dataDir);
  return async () => {
    lock.exec("ROLLBACK");
    lock.close();
  };
}

/** Removes only the engine's folders, since the directory may also hold the operator's own files. */
async function clearWorkFolders(dataDir: string): Promise<void> {
  const clear = async (path: string) => {
    const isOurs = (await readdir(path)).every((entry) => entry === "scratch" || entry === "spill");
    if (isOurs) await rm(path, { recursive: true, force: true });
  };
  const names = (await readdir(dataDir).catch(() => [])).filter((name) => /^work-[A-Za-z0-9]{6}$/.test(name));
  await Promise.allSettled(names.map((name) => clear(join(dataDir, name))));
}
