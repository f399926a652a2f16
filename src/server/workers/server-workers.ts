import { totalmem } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Connector } from "../../connectors/connector.js";
import type { Log } from "../../service/log.js";
import { ProcessTransport } from "../../workers/process/transport.js";
import type { QueueOptions } from "../../workers/queue/membership.js";
import { RemoteSlots } from "../../workers/remote-slots.js";
import type { Workers } from "../../workers/scheduler.js";
import { processSizing } from "../../workers/sizing.js";
import type { Transport } from "../../workers/transport.js";
import { type Configuration, type WorkerConfiguration, workerConfiguration } from "../config/configure.js";
import { DEFAULT_FAILOVER_SECONDS, type LogLevel, type Settings } from "../config/settings.js";
import type { Durable } from "../durable.js";
import type { WorkerOptions } from "./open-worker.js";

/** The built module, also when this one is loaded from its source. */
const ENTRY = fileURLToPath(new URL("../../../dist/server/workers/process-worker.js", import.meta.url));

const MIN_MEMORY_BYTES = 256e6;

/** What a worker of the `process` scheduler is started with. */
export interface ProcessSetup extends Pick<WorkerOptions, "place" | "keyFile"> {
  readonly configuration: WorkerConfiguration;
  readonly logLevel: LogLevel;
}

interface WorkersOptions {
  readonly configuration: Configuration;
  /** The kinds that were given as objects, which no other process can load. */
  readonly ownKinds: readonly Connector[];
  /** The server's data directory, which may be a temporary one. */
  readonly dataDir: string;
  readonly logLevel: LogLevel;
  readonly log: Log;
}

/** The server's end of any scheduler but `embedded`. */
export class ServerWorkers implements Workers {
  readonly slots: RemoteSlots;
  readonly #options: WorkersOptions;
  readonly #failoverMs: number;
  /** In lower case, like the names. */
  readonly #ownKinds: ReadonlySet<string>;
  readonly #ownNames = new Set<string>();
  #transport: Transport | undefined;

  constructor(options: WorkersOptions) {
    const { configuration, ownKinds, log } = options;
    this.#options = options;
    this.#failoverMs = 1000 * (configuration.settings.failoverTimeout ?? DEFAULT_FAILOVER_SECONDS);
    this.slots = new RemoteSlots({ failoverMs: this.#failoverMs, warn: (message) => log.warn(message) });
    this.#ownKinds = new Set(ownKinds.map(({ kind }) => kind.toLowerCase()));
    for (const [name, settings] of Object.entries(configuration.connectors)) {
      const kind = String(settings?.type ?? name).toLowerCase();
      if (this.#ownKinds.has(kind) || !isPlainData(settings)) this.#ownNames.add(name.toLowerCase());
    }
  }

  canMake(name: string, kind: string): boolean {
    return !this.#ownNames.has(name.toLowerCase()) && !this.#ownKinds.has(kind.toLowerCase());
  }

  async start(durable: Durable): Promise<void> {
    const { configuration: whole } = this.#options;
    const theirs = Object.entries(whole.connectors).filter(([name]) => !this.#ownNames.has(name.toLowerCase()));
    const configuration = { ...whole, connectors: Object.fromEntries(theirs) };
    const isLocal = configuration.settings.scheduler === "process";
    this.#transport = isLocal ? this.#processes(configuration, durable) : await this.#queue(configuration, durable);
    await this.#transport.start(this.slots);
  }

  async close(): Promise<void> {
    await this.#transport?.close();
  }

  async #queue(configuration: Configuration, { storeId }: Durable): Promise<Transport> {
    const { scheduler, parallelism } = configuration.settings;
    const queue = queueOptionsOf(configuration.settings, storeId, this.#options.log);
    if (scheduler === "queue")
      return new (await import("../../workers/queue/queue-transport.js")).QueueTransport(queue);
    const { KubernetesTransport } = await import("../../workers/kubernetes/kubernetes-transport.js");
    const { podConfigOf, kubernetesSettingsOf } = await import("./pod-config.js");
    const settings = kubernetesSettingsOf(configuration);
    const podConfig = await podConfigOf(configuration, settings.worker.passEnv);
    return new KubernetesTransport({ ...queue, settings, parallelism, podConfig });
  }

  #processes(whole: Configuration, { place }: Durable): Transport {
    const { dataDir, logLevel, log } = this.#options;
    const theirs = workerConfiguration(whole);
    const sizing = processSizing(whole.settings);
    // The roots are fixed now, since an app may change its working directory before a worker is replaced.
    const defaults = { filesRoots: [process.cwd()], memoryLimit: memoryShare(sizing.workers) };
    // The data directory is given so that their connectors cannot read it.
    const configuration = { ...theirs, settings: { ...defaults, ...theirs.settings, dataDir } };
    const keyFile = whole.settings.dataDir && join(dataDir, "store.key");
    const setup: ProcessSetup = { configuration, place, keyFile, logLevel };
    const folder = join(dataDir, "worker-files");
    const failoverMs = this.#failoverMs;
    return new ProcessTransport({ ...sizing, entry: ENTRY, setup, failoverMs, folder, log });
  }
}

export function queueOptionsOf(settings: Settings, storeId: string, log: Log): QueueOptions {
  const { store, queue, failoverTimeout = DEFAULT_FAILOVER_SECONDS } = settings;
  if (!store) throw new Error("servers and workers on a queue share a store: set store to a postgres:// URL");
  return { url: queue ?? store, storeId, timeoutMs: failoverTimeout * 1000, log };
}

/** Together the workers get what one engine does by default, so that large polls spill before the system kills a worker. */
function memoryShare(workers: number): number {
  const bytes = Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
  return Math.max(MIN_MEMORY_BYTES, Math.floor((0.8 * bytes) / workers));
}

/** A function or an instance of a class would not reach another process as it is. */
function isPlainData(value: unknown): boolean {
  if (Array.isArray(value)) return value.every(isPlainData);
  if (typeof value === "function" || typeof value === "symbol") return false;
  if (typeof value !== "object" || value === null || value instanceof Date) return true;
  return [null, Object.prototype].includes(Object.getPrototypeOf(value)) && Object.values(value).every(isPlainData);
}
