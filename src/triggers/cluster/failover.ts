import { randomUUID } from "node:crypto";
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Engine } from "../../engine/engine.js";
import type { Member } from "../../store/registry.js";
import type { Store } from "../../store/store.js";
import { readsCachedTables, readsPushedSources } from "../definition.js";
import type { Trigger } from "../durable/trigger.js";

const TEMPORARY = "temporary ";

/** The id of a data directory, which is generated at its first use. The caller holds the directory's lock. */
export async function dataDirIdOf(dataDir: string | undefined): Promise<string> {
  if (!dataDir) return TEMPORARY + randomUUID();
  const path = join(dataDir, "server.id");
  const found = await readFile(path, "utf8").catch((error: NodeJS.ErrnoException) => {
    if (error.code !== "ENOENT") throw error;
  });
  if (found) return found.trim();
  const id = randomUUID();
  await writeFile(path, id, { mode: 0o600, flush: true });
  return id;
}

/** A server that has just started has empty caches. If it has also seen no peer, it succeeds the one that ran before. */
export type ServerAge = "new and alone" | "new" | "old";

/**
 * Whether this server may claim a trigger that has no owner. Another server's pushed sources hold other rows, and its
 * caches have not had the same reports, so it would report changes that never were.
 */
export function mayClaim(engine: Engine, member: Member, age: ServerAge, { binding, state }: Trigger): boolean {
  if (state.undeclared) return false;
  if (!binding || state.dataDirId === member.dataDirId) return true;
  if (readsPushedSources(engine, binding))
    return age === "new and alone" && (state.dataDirId?.startsWith(TEMPORARY) ?? true);
  return age !== "old" || !readsCachedTables(engine, binding);
}

/**
 * Deletes the baselines of the unnamed polled queries of servers that are gone. A server that has only lost its leases
 * may be back soon, with its clients still connected, so it gets more time.
 */
export class OrphanCollector {
  readonly #store: Store;
  readonly #intervalMs: number;
  /** The hosts that were absent at the last scan, and have not been seen since. */
  #absent = new Set<string>();
  /** Infinite while a scan is running. */
  #nextScanAt = 0;

  constructor(store: Store, timeoutMs: number) {
    this.#store = store;
    this.#intervalMs = 2 * timeoutMs;
  }

  /** Restarts the grace period, since an outage that cut this server off may have cut off its peers too. */
  reset(): void {
    this.#absent = new Set();
  }

  /** `servers` are the registered ones. What a scan fails to delete is left for a later scan. */
  onHeartbeat(servers: readonly string[]): void {
    for (const server of servers) this.#absent.delete(server);
    if (performance.now() < this.#nextScanAt) return;
    this.#nextScanAt = Infinity;
    const scheduleNext = () => (this.#nextScanAt = performance.now() + this.#intervalMs);
    this.#scan(servers).then(scheduleNext, scheduleNext);
  }

  async #scan(servers: readonly string[]): Promise<void> {
    const hosts = (await this.#store.transientHosts()).filter((host) => !servers.includes(host));
    const gone = hosts.filter((host) => this.#absent.has(host));
    this.#absent = new Set(hosts);
    for (const host of gone) await this.#store.dropTransients(host);
  }
}
