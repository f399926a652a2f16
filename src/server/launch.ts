import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Live } from "../live/live.js";
import type { Views } from "../live/views/views.js";
import { messageOf } from "../protocol/errors.js";
import type { Dependencies } from "../service/context.js";
import { warnTo } from "../service/log.js";
import { RunningQueries } from "../service/running.js";
import { lockDataDir } from "../store/data-dir.js";
import { type Clock, systemClock } from "../util/clock.js";
import { Scheduler } from "../workers/scheduler.js";
import { type Configuration, configure, limitsOf, type ServerOptions } from "./config/configure.js";
import type { LogLevel } from "./config/settings.js";
import { DisposerStack } from "./disposer-stack.js";
import { openDurable } from "./durable.js";
import { endpointOf } from "./endpoint.js";
import { createLog, logProcessEvents } from "./log.js";
import { loadKinds, openEngine } from "./open-engine.js";
import { Monitor } from "./operations/monitor.js";
import { serveServerHttp } from "./operations/server-http.js";
import { listen } from "./rpc/listener.js";

export type { ServerOptions };

/** A running server. It keeps the process alive until it is closed. */
export interface Server extends AsyncDisposable {
  /** The address that it listens on. */
  readonly host: string;
  /** The real port, also when 0 was asked for. */
  readonly port: number;
  /** The real port of `/healthz`, `/readyz` and `/metrics`, if `httpPort` was given. */
  readonly httpPort: number | undefined;
  /** Stops all work, ends every connection and closes the sources. Calling it again gives the same promise. */
  close(): Promise<void>;
}

interface LaunchOptions {
  readonly defaultLogLevel: LogLevel;
  /** Nothing else runs in this process, so Node's warnings and crashes go to the log. */
  readonly ownsProcess?: boolean;
  /** The time of polled queries. */
  readonly clock?: Clock | undefined;
  /** Serves a client in this process, in place of the listener. The configuration file then names no data directory. */
  readonly embed?: (deps: Dependencies) => Pick<Server, "host" | "port" | "close"> & { connections(): number };
}

/** Puts the parts together. If one fails to start, those before it are closed again. */
export async function launch(options: ServerOptions, launchOptions: LaunchOptions): Promise<Server> {
  const configured = await configure(options);
  const { dataDir: _, ...withoutDataDir } = configured.settings;
  const temporary = launchOptions.embed && options.dataDir === undefined;
  const configuration: Configuration = temporary ? { ...configured, settings: withoutDataDir } : configured;
  const { settings } = configuration;
  const loadedKinds = await loadKinds(configuration);
  const ownKinds = [...new Set(options.kinds)].filter((kind) => !loadedKinds.includes(kind));
  const serve = launchOptions.embed ?? listen.bind(undefined, await endpointOf(settings));
  const limits = limitsOf(settings);
  const logLevel = settings.logLevel ?? launchOptions.defaultLogLevel;
  const log = createLog(logLevel);
  if (launchOptions.ownsProcess) logProcessEvents(log);
  let state: Monitor | "starting" | "stopping" = "starting";
  const disposers = new DisposerStack(log);
  const close = () => {
    state = "stopping";
    return disposers.dispose();
  };

  try {
    const http = launchOptions.embed ? undefined : await serveServerHttp(settings, log, () => state);
    if (http) disposers.defer(http.close);
    const dataDir = await openDataDir(settings.dataDir);
    if (!settings.dataDir) disposers.defer(() => rm(dataDir, { recursive: true, force: true, maxRetries: 3 }));
    else disposers.defer(await lockDataDir(dataDir));
    const engine = await openEngine(configuration, dataDir, [...ownKinds, ...loadedKinds], log);
    disposers.defer(() => engine.close());
    const clock = launchOptions.clock ?? systemClock;
    const schedulerName = settings.scheduler ?? "embedded";
    const workers =
      schedulerName === "embedded"
        ? undefined
        : new (await import("./workers/server-workers.js")).ServerWorkers({
            configuration,
            ownKinds,
            dataDir,
            logLevel,
            log,
          });
    if (workers) disposers.defer(() => workers.close());
    const scheduler = new Scheduler({ engine, clock, parallelism: settings.parallelism, workers });
    const { webhookHosts = [], onlyConfiguredConnectors = false } = settings;
    const consumerPolicy = { webhookHosts, onlyConfiguredConnectors, files: engine.connectors.files };
    // The live engine opens after the store, so `views` is a function.
    const scheduling = { executor: scheduler, views: (): Views => live.views, workers: workers !== undefined };
    const durable = await openDurable(configuration, { dataDir, consumerPolicy, engine, log, clock, ...scheduling });
    disposers.defer(durable.close);
    await workers?.start(durable);
    const live = await Live.open({ ...settings, engine, consumerPolicy, clock, warn: warnTo(log) });
    disposers.defer(() => live.close());
    // Live triggers stop before the views that they follow.
    disposers.defer(durable.close);
    const running = new RunningQueries();
    const monitor = new Monitor({ engine, scheduler, durable, live, running, schedulerName });
    const deps = { engine, live, durable, executor: scheduler, running, monitor, limits, clock, log };
    const listener = await serve(deps, settings);
    monitor.connections = listener.connections;
    disposers.defer(listener.close);
    durable.start();
    state = monitor;
    return { host: listener.host, port: listener.port, httpPort: http?.port, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function openDataDir(path: string | undefined): Promise<string> {
  try {
    if (path) await mkdir(path, { recursive: true, mode: 0o700 });
    return path ?? (await mkdtemp(join(tmpdir(), "triggerware-")));
  } catch (error) {
    throw new Error(`cannot make the data directory: ${messageOf(error)}`, { cause: error });
  }
}
