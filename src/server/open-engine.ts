import type { Connector } from "../connectors/connector.js";
import { Engine } from "../engine/engine.js";
import { createWatcher } from "../polling/watcher.js";
import { type Log, warnTo } from "../service/log.js";
import { limitsOf, type WorkerConfiguration } from "./config/configure.js";
import { loadConnectorModules } from "./config/connector-modules.js";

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
  const warn = warnTo(log);
  const polling = {
    mode: settings.polling,
    copiesLimit: settings.pollCopiesLimit,
    maxSeconds: limitsOf(settings).querySeconds,
    warn,
  };
  return Engine.open({
    dataDir,
    filesRoots: settings.filesRoots ?? [process.cwd()],
    hiddenPaths: [settings.config, settings.tlsKey, settings.dataDir].filter((path) => path !== undefined),
    memoryLimitBytes: settings.memoryLimit,
    diskLimitBytes: settings.diskLimit,
    maxSqlDepth: settings.maxSqlDepth,
    maxFolDepth: settings.maxFolDepth,
    onlyConfigured: settings.onlyConfiguredConnectors,
    threads: settings.threads,
    maxJoinKeys: settings.maxJoinKeys,
    minRowsForJoinKeys: settings.minRowsForJoinKeys,
    connectors,
    kinds,
    watcher: (deps) => createWatcher(deps, polling),
    warn,
  });
}
