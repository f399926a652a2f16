import { existsSync } from "node:fs";
import { delimiter, dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { stringify } from "smol-toml";
import { SECURITY_VARIABLE_NAMES } from "../../address/postgres-environment.js";
import { allKinds } from "../../connectors/kinds.js";
import { expand, withoutVariables } from "../../connectors/kit/resolve-settings.js";
import type { PodConfig } from "../../workers/kubernetes/manifests.js";
import { type KubernetesSettings, readKubernetesSettings } from "../../workers/kubernetes/settings.js";
import { type Configuration, workerConfiguration } from "../config/configure.js";
import { SERVER_SETTINGS, type Settings } from "../config/settings.js";
import { loadKinds } from "../open-engine.js";

const MODULES = SERVER_SETTINGS.connectorModules.variable;

export function kubernetesSettingsOf({ kubernetes, settings }: Configuration): KubernetesSettings {
  return readKubernetesSettings(kubernetes, settings.config ? dirname(settings.config) : process.cwd());
}

/** What a pod needs to poll as this server would. `passEnv` names further variables. */
export async function podConfigOf(configuration: Configuration, passEnv: readonly string[]): Promise<PodConfig> {
  const unset = passEnv.find((name) => process.env[name] === undefined);
  if (unset) throw new Error(`kubernetes-scheduler.worker.pass-env names ${unset}, which is not set`);
  const env: NodeJS.ProcessEnv = { ...process.env, [MODULES]: modulesOf(configuration) };
  const names = await variableNames(configuration, passEnv);
  const variables = names.flatMap((name) => (env[name] === undefined ? [] : [[name, env[name]]]));
  return { config: configFileOf(configuration), variables: Object.fromEntries(variables) };
}

/**
 * The variables that the configured connectors use, by name or as their fallbacks, and those that secure connections
 * to PostgreSQL. No other variable leaves the server unless `passEnv` names it.
 */
export async function variableNames(configuration: Configuration, passEnv: readonly string[]): Promise<string[]> {
  const { connectors, settings } = configuration;
  const kinds = allKinds(await loadKinds(configuration));
  const fallbacks = Object.entries(connectors).flatMap(([name, given]) => {
    const declared = Object.entries(kinds.get(String(given.type ?? name).toLowerCase())?.settings ?? {});
    return declared.flatMap(([key, { env }]) => (env && process.env[env] && given[key] === undefined ? env : []));
  });
  const modules = settings.connectorModules?.length ? [MODULES] : [];
  const security = SECURITY_VARIABLE_NAMES.filter((name) => process.env[name]);
  return [...new Set([...expand(connectors, {}).variables, ...fallbacks, ...security, ...passEnv, ...modules])];
}

function configFileOf(configuration: Configuration): string {
  const { config: _, tlsKey: __, connectorModules: ___, ...own } = workerConfiguration(configuration).settings;
  const settings = Object.entries({ ...own, queue: configuration.settings.queue });
  const keys = settings.map(([option, value]) => [SERVER_SETTINGS[option as keyof Settings].name, literal(value)]);
  return stringify({ ...Object.fromEntries(keys), connectors: configuration.connectors });
}

/** These settings have been expanded once already. */
const literal = (value: unknown): unknown =>
  Array.isArray(value) ? value.map(literal) : typeof value === "string" ? withoutVariables(value) : value;

/** The modules go in a variable, since paths in the file would be resolved from its folder in the pod, where no package is installed. */
function modulesOf({ settings, modulesDir }: Configuration): string {
  const pathOf = (module: string) => (module.startsWith("file:") ? fileURLToPath(module) : resolve(modulesDir, module));
  const isFile = (module: string) => /^\.|^file:|\.[cm]?[jt]s$/.test(module) && existsSync(pathOf(module));
  return (settings.connectorModules ?? []).map((module) => (isFile(module) ? pathOf(module) : module)).join(delimiter);
}
