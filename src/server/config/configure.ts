import { dirname } from "node:path";
import type { Connector } from "../../connectors/connector.js";
import { LIMITS, type Limits } from "../../service/limits.js";
import {
  type ConfigFile,
  type ConfiguredConnectors,
  type ConfiguredTriggers,
  readConfigFile,
  refuseUnknown,
} from "./config-file.js";
import { readSettings, SERVER_SETTINGS, type SettingOptions, type Settings } from "./settings.js";

const OPTIONS = [...Object.keys(SERVER_SETTINGS), "connectors", "triggers", "kinds", "kubernetesScheduler"];

/** The settings that decide what a poll reads and how. A worker has no use for the others, such as tokens. */
const WORKER_SETTINGS = [
  "config",
  "store",
  "storeKey",
  "failoverTimeout",
  "filesRoots",
  "memoryLimit",
  "threads",
  "maxJoinKeys",
  "minRowsForJoinKeys",
  "polling",
  "pollCopiesLimit",
  "connectorModules",
  "logLevel",
  "tlsKey",
  "onlyConfiguredConnectors",
  "maxSqlDepth",
  "maxFolDepth",
  "maxQueryTime",
  "diskLimit",
] as const;

/** The options of `startServer`. */
export interface ServerOptions extends SettingOptions {
  /** Connectors by name, as in the configuration file. One of these replaces the file's connector of its name. */
  readonly connectors?: ConfiguredConnectors | undefined;
  /** Durable triggers by name, as in the configuration file. One of these replaces the file's trigger of its name. */
  readonly triggers?: ConfiguredTriggers | undefined;
  /** Further kinds of connector, made with `defineConnector`. */
  readonly kinds?: readonly Connector[] | undefined;
  /** The table `[kubernetes-scheduler]`, as in the configuration file, whose own it replaces. */
  readonly kubernetesScheduler?: Readonly<Record<string, unknown>> | undefined;
}

export interface Configuration extends ConfigFile {
  /** Where the paths and packages of `connectorModules` start. */
  readonly modulesDir: string;
}

/** What a worker needs of a configuration. It is plain data, and may hold secrets. */
export type WorkerConfiguration = Pick<Configuration, "settings" | "connectors" | "modulesDir">;

/** Checks the options, and reads the configuration file under them. It starts nothing, and loads no module. */
export async function configure(options: ServerOptions): Promise<Configuration> {
  refuseUnknown(Object.keys(options), OPTIONS, "option");
  const given = readSettings(process.cwd(), (_, option) => [options[option as keyof SettingOptions], option]);
  const file = given.config ? await readConfigFile(given.config, given) : undefined;
  return {
    settings: { ...file?.settings, ...given },
    connectors: { ...file?.connectors, ...options.connectors },
    modulesDir: given.config && !given.connectorModules ? dirname(given.config) : process.cwd(),
    triggers: { ...file?.triggers, ...options.triggers },
    kubernetes: options.kubernetesScheduler ?? file?.kubernetes,
  };
}

export function workerConfiguration({ settings, connectors, modulesDir }: Configuration): WorkerConfiguration {
  const kept = WORKER_SETTINGS.flatMap((option) => (option in settings ? [[option, settings[option]]] : []));
  return { settings: Object.fromEntries(kept), connectors, modulesDir };
}

export function limitsOf(settings: Settings): Limits {
  return {
    connections: settings.maxConnections ?? LIMITS.connections,
    messageBytes: settings.maxMessageSize ?? LIMITS.messageBytes,
    messageDepth: settings.maxJsonDepth ?? LIMITS.messageDepth,
    requests: settings.maxRequests ?? LIMITS.requests,
    handles: settings.maxHandles ?? LIMITS.handles,
    unreadBytes: settings.maxUnread ?? LIMITS.unreadBytes,
    querySeconds: settings.maxQueryTime ?? LIMITS.querySeconds,
    idleResultSeconds: settings.idleResultTimeout ?? LIMITS.idleResultSeconds,
    slowReaderSeconds: settings.slowReaderTimeout ?? LIMITS.slowReaderSeconds,
    minPeriodSeconds: settings.minPeriod ?? LIMITS.minPeriodSeconds,
  };
}
