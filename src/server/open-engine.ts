import type { Connector } from "../connectors/connector.js";
import { Engine } from "../engine/engine.js";
import type { WorkerConfiguration } from "./config/configure.js";
import { loadConnectorModules } from "./config/connector-modules.js";
import { limitsOf } from "./limits.js";
import { type Log, warnTo } from "./log.js";

/** The kinds of connector that the configuration's modules export. */
export function loadKinds({ settings, modulesDir }: WorkerConfiguration): Promise<Connector[]> {
  return loadConnectorModules(settings.connectorModules ?? [], modulesDir);
}

/** The engine of a server or a worker. It keeps its files in `dataDir`. */
export function openEngine(
  { settings, connectors }: WorkerConfiguration,
  dataDir: string,
  kinds: readonly Connector[],
  log: Log,
): Promise<Engine> {
  return Engine.open({
    dataDir,
    filesRoots: settings.filesRoots ?? [process.cwd()],
    hiddenPaths: [settings.config, settings.tlsKey, settings.dataDir].filter((path) => path !== undefined),
    memoryLimitBytes: settings.memoryLimit,
    diskLimitBytes: settings.diskLimit,
    maxSqlDepth: settings.maxSqlDepth,
    maxFolDepth: settings.maxFolDepth,
    maxPollSeconds: limitsOf(settings).querySeconds,
    onlyConfigured: settings.onlyConfiguredConnectors,
    threads: settings.threads,
    maxJoinKeys: settings.maxJoinKeys,
    minRowsForJoinKeys: settings.minRowsForJoinKeys,
    polling: settings.polling,
    pollCopiesBytes: settings.pollCopiesLimit,
    connectors,
    kinds,
    warn: warnTo(log),
  });
}
