import { isDeepStrictEqual } from "node:util";
import { type Connector, nameProblem } from "../../connectors/connector.js";
import { inactiveProblems, type ResolvedSettings, resolveSettings } from "../../connectors/kit/resolve-settings.js";
import { redactor } from "../../connectors/kit/secrets.js";
import { SettingsError } from "../../connectors/settings.js";
import { withoutWorkPaths } from "../../duckdb/error.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { nearest } from "../../util/nearest.js";

type Values = Readonly<Record<string, unknown>>;

/** An activation whose name, kind and settings have been checked. */
export interface ActivationRequest extends ResolvedSettings {
  readonly name: string;
  readonly connector: Connector;
  /** As `SourceContext.configured`. */
  readonly configured: readonly string[];
}

export function connectorError(name: string, cause: string, table?: string): RpcError {
  const message = withoutWorkPaths(cause);
  if (table === undefined) return new RpcError(ErrorCode.connector, `${name}: ${message}`, { connector: name });
  const located = message.includes(table) ? message : `table ${table}: ${message}`;
  return new RpcError(ErrorCode.connector, `${name}: ${located}`, { connector: name, table });
}

export function sameRequest(a: ActivationRequest, b: ActivationRequest): boolean {
  // A schema may parse equal input into values that do not compare, such as functions.
  return a.connector === b.connector && (isDeepStrictEqual(a.values, b.values) || isDeepStrictEqual(a.given, b.given));
}

/** A connection URL given in the wrong place must not come back with its password. */
const shown = (text: string) =>
  `"${redactor([])(text)
    .replace(/:\/\/.*@/s, "://***@")
    .slice(0, 100)}"`;

export function checkName(name: string): void {
  const problem = nameProblem(name);
  if (problem) throw new RpcError(ErrorCode.connector, `${shown(String(name))} cannot name a connector: ${problem}`);
}

function asObject(name: string, data: unknown): Values {
  if (data === undefined || data === null) return {};
  if (typeof data === "object" && !Array.isArray(data)) return data as Values;
  throw connectorError(name, 'its settings must be an object, such as {"type": "files", "path": "data"}');
}

/** Validates the activations of clients and of the configuration. Every method throws an `RpcError` with no secret in it. */
export class ActivationRequests {
  readonly #kinds: ReadonlyMap<string, Connector>;
  readonly #onlyConfigured: boolean;
  readonly #configured = new Map<string, { name: string; connector: Connector; settings: Values }>();

  constructor(kinds: ReadonlyMap<string, Connector>, onlyConfigured = false) {
    this.#kinds = kinds;
    this.#onlyConfigured = onlyConfigured;
  }

  /** Records the configuration, and returns the requests that are active from the start. Lists every problem at once. */
  configure(configured: Readonly<Record<string, unknown>>): ActivationRequest[] {
    const problems: string[] = [];
    const requests = Object.entries(configured).flatMap(([name, data]) => {
      try {
        return this.#configureOne(name, data) ? [this.resolve(name, {})] : [];
      } catch (error) {
        problems.push(messageOf(error));
        return [];
      }
    });
    if (problems.length > 0) throw new RpcError(ErrorCode.connector, problems.join("\n"));
    return requests;
  }

  resolve(name: string, data: unknown): ActivationRequest {
    checkName(name);
    const { type, ...client } = asObject(name, data);
    const entry = this.#configured.get(name.toLowerCase());
    const isItsKind = type == null || (typeof type === "string" && type.toLowerCase() === entry?.connector.kind);
    if (this.#onlyConfigured && !(entry && isItsKind && Object.keys(client).length === 0)) {
      const problem = "clients may activate only the configured connectors, by name alone (only-configured-connectors)";
      throw new RpcError(ErrorCode.forbidden, `${name}: ${problem}`, { connector: name });
    }
    const connector = this.#kind(name, type ?? entry?.connector.kind);
    // Settings that were configured for one kind mean nothing to another, and may hold its secrets.
    const configured = entry?.connector === connector ? entry.settings : {};
    try {
      const resolved = resolveSettings(connector.settings, { client, configured, env: process.env });
      const kept = Object.keys(configured).filter((key) => client[key] == null);
      return { ...resolved, name: entry?.name ?? name, connector, configured: kept };
    } catch (error) {
      throw connectorError(name, messageOf(error));
    }
  }

  /** Returns whether the connector is active from the start. */
  #configureOne(name: string, data: unknown): boolean {
    checkName(name);
    const duplicate = this.#configured.get(name.toLowerCase());
    if (duplicate) throw connectorError(name, `"${duplicate.name}" is configured too, and names ignore case`);
    const { type, active = true, ...settings } = asObject(name, data);
    if (typeof active !== "boolean") throw connectorError(name, '"active" must be true or false');
    const connector = this.#kind(name, type);
    const problems = active ? [] : inactiveProblems(connector.settings, settings);
    if (problems.length > 0) throw connectorError(name, new SettingsError(problems).message);
    this.#configured.set(name.toLowerCase(), { name, connector, settings });
    return active;
  }

  #kind(name: string, type: unknown): Connector {
    const wanted = type ?? name;
    const kinds = [...this.#kinds.values()].map(({ kind }) => kind).sort();
    if (typeof wanted !== "string") throw connectorError(name, `"type" must be one of ${kinds.join(", ")}`);
    const connector = this.#kinds.get(wanted.toLowerCase());
    if (connector) return connector;

    const named = type === undefined || type === null;
    const suggestion = nearest(wanted, named ? [...kinds, ...this.#configured.keys()] : kinds);
    const problem = named
      ? 'it is neither configured nor a kind of connector, so its settings need a "type"'
      : `${shown(wanted)} is not a kind of connector`;
    const hint = `${suggestion ? ` Did you mean "${suggestion}"?` : ""} The kinds are ${kinds.join(", ")}.`;
    throw new RpcError(ErrorCode.connector, `${name}: ${problem}.${hint}`, { connector: name, suggestion });
  }
}
