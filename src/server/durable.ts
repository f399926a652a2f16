import { join } from "node:path";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { TriggerFigures } from "../protocol/status.js";
import type { DurableState } from "../service/context.js";
import { errorForClient, type Log, warnTo } from "../service/log.js";
import type { StoreLocation } from "../store/store.js";
import { Vault } from "../store/vault.js";
import type { OpenTriggers, TriggersOptions } from "../triggers/open.js";
import { untilAborted } from "../util/abort.js";
import { Semaphore } from "../util/semaphore.js";
import type { Configuration } from "./config/configure.js";
import { DEFAULT_FAILOVER_SECONDS } from "./config/settings.js";
import { configuredDefinitions } from "./config/triggers.js";

const TEMPORARY = "this server has no --data-dir and no --store, so its durable triggers end with it";

/** How long writes wait for a live trigger to start. One that is slower takes them as a part of its first result. */
const MAX_START_WAIT_MS = 10_000;

const NO_TRIGGERS = { triggers: 0, kept: 0, paused: 0, failing: 0, backlog: 0, largestBacklog: 0 };

/** The store, with its triggers and connectors. */
export interface Durable extends DurableState {
  /** Where workers find the store. */
  readonly place: StoreLocation;
  /** Empty while a temporary store has not been needed. */
  readonly storeId: string;
  stats(): TriggerFigures;
  /** Rejects if the store cannot be read. */
  check(signal: AbortSignal): Promise<void>;
  /** Starts the polls and the deliveries. */
  start(): void;
  close(): Promise<void>;
}

interface DurableOptions extends Pick<TriggersOptions, "engine" | "clock" | "consumerPolicy" | "executor" | "views"> {
  readonly dataDir: string;
  readonly log: Log;
  /** Other processes read the store, so a temporary one too is made at once, and has the activations. */
  readonly workers: boolean;
}

/** Opens the store, and brings back its connectors and triggers. A temporary store is made for its first trigger. */
export async function openDurable(configuration: Configuration, options: DurableOptions): Promise<Durable> {
  const { settings } = configuration;
  const { dataDir, engine, log, clock, consumerPolicy, executor, views, workers } = options;
  const url = settings.store;
  if (url && !/^postgres(ql)?:\/\//i.test(url)) throw new Error("the store must be a postgres:// URL");
  const configured = configuredDefinitions(configuration.triggers);
  const temporary = !url && !settings.dataDir;
  const keyFile = settings.dataDir && join(dataDir, "store.key");
  const vault = new Vault({ key: settings.storeKey, shared: url !== undefined, keyFile });
  const warn = warnTo(log);
  let opened: OpenTriggers | undefined;
  let phase: "opening" | "running" | "closed" = "opening";
  const place = url ? { url } : { file: join(dataDir, "store.sqlite") };

  const open = async () => {
    if (phase === "closed") throw new RpcError(ErrorCode.cancelled, "the server is shutting down");
    const { openTriggers } = await import("../triggers/open.js");
    const forClient = (error: unknown) => errorForClient(error, log);
    opened = await openTriggers({
      ...{ engine, clock, consumerPolicy, executor, views, warn, forClient, place, vault, configured, workers },
      dataDir: settings.dataDir && dataDir,
      maxBacklog: settings.maxBacklog ?? 1000,
      maxTriggers: settings.maxTriggers ?? 10_000,
      failoverMs: 1000 * (settings.failoverTimeout ?? DEFAULT_FAILOVER_SECONDS),
    });
    if (phase === "running") opened.triggers.start();
    return opened;
  };
  const mutex = new Semaphore(1);
  const opening = async () => opened ?? mutex.use(async () => opened ?? open());
  let starting: Promise<void> | undefined;
  let closing: Promise<void> | undefined;
  let warned = !temporary;
  const triggers = async () => {
    const { triggers } = await opening();
    if (!warned) warn(TEMPORARY);
    warned = true;
    return triggers;
  };
  const awaitLiveTriggers = () => {
    const started = () => {
      if (starting === waiting) starting = undefined;
    };
    const waiting = opened?.triggers.whenLive(AbortSignal.timeout(MAX_START_WAIT_MS)).then(started, started);
    starting = waiting;
  };
  if (configured.length > 0) await triggers();
  else if (!temporary || workers) await opening();

  return {
    temporary,
    connectors: opened?.connectors ?? engine.connectors,
    triggers,
    get opened() {
      return opened?.triggers;
    },
    get starting() {
      return starting;
    },
    place,
    get storeId() {
      return opened?.store.id ?? "";
    },
    transientBaseline: async (reportInitial) => (await opening()).transientBaseline(reportInitial),
    stats: () => ({ ...(opened?.triggers.stats() ?? NO_TRIGGERS), servers: opened?.servers() ?? 1 }),
    async check(signal) {
      if (opened) await untilAborted(opened.store.triggerByName(""), signal);
    },
    onTablesAdded(connector) {
      opened?.triggers.onTablesAdded(connector);
      awaitLiveTriggers();
    },
    start() {
      phase = "running";
      opened?.triggers.start();
      awaitLiveTriggers();
    },
    close() {
      phase = "closed";
      closing ??= mutex.use(async () => opened?.close());
      return closing;
    },
  };
}
