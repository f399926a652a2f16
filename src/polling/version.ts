import type { BoundQuery } from "../engine/binding/bind-query.js";
import type { ActiveConnector } from "../engine/connectors/active-connectors.js";
import type { Environment } from "../engine/environment.js";
import { untilAborted } from "../util/abort.js";
import { whatVaries } from "./determinism.js";

type Checked = Readonly<{ version: string; whyNone?: undefined } | { version?: undefined; whyNone: string }>;

/** A connector that is activated again under its name may lead somewhere else. */
const activations = new WeakMap<ActiveConnector, number>();
let lastActivation = 0;

/**
 * A cheap mark of all that the query's result depends on, whatever its parameters. Take it before the query runs: if a
 * later one is equal, so is the result. Undefined if that is not certain. It throws only if `signal` aborts.
 */
export async function versionOf(
  bound: BoundQuery,
  environment: Environment,
  signal: AbortSignal,
): Promise<string | undefined> {
  return (await checkVersion(bound, environment, signal)).version;
}

/** The query's version, or why it has none. */
export async function checkVersion(
  bound: BoundQuery,
  { polling, binder, catalog }: Environment,
  signal: AbortSignal,
): Promise<Checked> {
  if (!polling.fast) return { whyNone: "the server's polling is set to plain" };
  const ask = async (connector: string): Promise<Checked> => {
    const active = catalog.connector(connector);
    if (!activations.has(active)) activations.set(active, ++lastActivation);
    const own = bound.tables.filter((found) => found.connector === connector);
    const tables = [...new Map(own.map(({ sqlName, table }) => [sqlName, table])).values()];
    if (active.source.version) active.traffic.requests++;
    const version = await active.source.version?.(tables, signal);
    if (version !== undefined) return { version: JSON.stringify([activations.get(active), version]) };
    return { whyNone: `${connector} gives no version of ${tables.map(({ name }) => name).join(" with ")}` };
  };
  try {
    const varying = await whatVaries(bound, binder);
    if (varying) return { whyNone: `the query uses ${varying}` };
    const connectors = [...new Set(bound.tables.map((found) => found.connector))];
    const answers = await untilAborted(Promise.all(connectors.map(ask)), signal);
    return answers.find(({ whyNone }) => whyNone) ?? { version: answers.map(({ version }) => version).join() };
  } catch {
    // If the source is in trouble, the query's own run will say so.
    signal.throwIfAborted();
    return { whyNone: "asking for a version failed" };
  }
}
