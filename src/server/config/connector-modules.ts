import { existsSync } from "node:fs";
import { isAbsolute, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import type { Connector } from "../../connectors/connector.js";
import { isConnector } from "../../connectors/kinds.js";
import { messageOf } from "../../protocol/errors.js";

async function urlOf(specifier: string, baseDir: string): Promise<string> {
  if (specifier.startsWith("file:")) return specifier;
  const path = resolve(baseDir, specifier);
  const isFile = /\.[cm]?[jt]s$/.test(specifier) && existsSync(path);
  if (!isFile && !isAbsolute(specifier) && !specifier.startsWith(".")) {
    if (URL.canParse(specifier)) throw new Error("it must be a file or an installed package, not a URL");
    const { resolve: resolvePackage } = await import("import-meta-resolve");
    // As an import from the configuration's folder: the package is the user's dependency, not ours.
    return resolvePackage(specifier, pathToFileURL(join(resolve(baseDir), "/")).href);
  }
  if (!existsSync(path)) throw new Error(`there is no file ${path}`);
  return pathToFileURL(path).href;
}

async function load(specifier: string, baseDir: string): Promise<Connector[]> {
  const exported: Record<string, unknown> = await import(await urlOf(specifier, baseDir));
  // What a CommonJS module exports are members of its default export.
  const connectors = [...Object.values(exported), ...Object.values(exported.default ?? {})].flat().filter(isConnector);
  if (connectors.length === 0) throw new Error("it exports no connector; export the result of defineConnector");
  return connectors;
}

/**
 * Every connector that the modules export. A specifier is a path from `baseDir` or a package installed there. Loading
 * runs their code, so the specifiers come from the operator alone, never from a client.
 */
export async function loadConnectorModules(specifiers: readonly string[], baseDir: string): Promise<Connector[]> {
  const connectors: Connector[] = [];
  for (const specifier of specifiers) {
    try {
      connectors.push(...(await load(specifier, baseDir)));
    } catch (error) {
      throw new Error(`connector module "${specifier}": ${messageOf(error)}`, { cause: error });
    }
  }
  return [...new Set(connectors)];
}
