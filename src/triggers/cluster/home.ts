import { randomUUID } from "node:crypto";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Engine } from "../../engine/engine.js";
import type { Member } from "../../store/roster.js";
import { readsCachedTables, readsPushedSources } from "../definition.js";
import type { Trigger } from "../durable/trigger.js";

const TEMPORARY = "temporary ";

/** The name of a data directory, which is made at its first use. The caller has the directory's lock. */
export async function homeOf(dataDir: string | undefined): Promise<string> {
  if (!dataDir) return TEMPORARY + randomUUID();
  const path = join(dataDir, "server.id");
  const found = await readFile(path, "utf8").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
  });
  if (found) return found.trim();
  const home = randomUUID();
  await writeFile(path, home, { mode: 0o600, flush: true });
  return home;
}

/** A server that has just started has new caches. If it has also met no other, it stands for the one that ran before. */
export type Age = "new and alone" | "new" | "old";

/**
 * Whether this server may take a trigger that has no owner. Another server's pushed sources hold other rows, and its
 * caches have not had the same reports, so it would report changes that never were.
 */
export function mayClaim(engine: Engine, { home }: Member, age: Age, { binding, state }: Trigger): boolean {
  if (state.undeclared) return false;
  if (!binding || state.home === home) return true;
  if (readsPushedSources(engine, binding))
    return age === "new and alone" && (state.home?.startsWith(TEMPORARY) ?? true);
  return age !== "old" || !readsCachedTables(engine, binding);
}
