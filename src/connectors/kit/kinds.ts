import { builtInKinds } from "../built-in.js";
import type { Connector } from "../connector.js";

/** The built-in kinds and `own`, by name in lower case. Throws if two share a name. */
export function allKinds(own: readonly Connector[]): ReadonlyMap<string, Connector> {
  const kinds = new Map<string, Connector>();
  for (const connector of new Set([...builtInKinds, ...own])) {
    if (!isConnector(connector)) throw new TypeError("a connector kind must be the result of defineConnector");
    const key = connector.kind.toLowerCase();
    if (kinds.has(key)) throw new TypeError(`two connector kinds are named "${connector.kind}"`);
    kinds.set(key, connector);
  }
  return kinds;
}

/** Checks the shape, since a connector's package may bring its own copy of the kit. */
export function isConnector(value: unknown): value is Connector {
  const { kind, settings, open } = Object(value) as Partial<Connector>;
  return typeof kind === "string" && typeof settings === "object" && typeof open === "function";
}
