import { quoteName } from "../duckdb/quote.js";
import type { NamePart } from "../engine/catalog/catalog.js";
import { ErrorCode, RpcError } from "../protocol/errors.js";

/** The connector whose tables are the sources and the streams. */
export const LIVE = "live";

/** Names ignore case. */
export const folded = (name: string): string => name.toLowerCase();

/** Splits a dotted name, whose parts may be quoted. */
export function nameParts(name: string): NamePart[] {
  return (name.match(/"(?:[^"]|"")*"|[^.]+/g) ?? [name]).map((part) =>
    part.startsWith('"')
      ? { text: part.slice(1, -1).replaceAll('""', '"'), quoted: true }
      : { text: part, quoted: false },
  );
}

export function schemaError(name: string, problem: string): RpcError {
  return new RpcError(ErrorCode.schema, problem, { table: name });
}

const KEYWORDS = /^(as|for|from|select|not|null|primary|true|false|default|unique|check|references)$/i;

export function repeatedName(names: readonly string[]): string | undefined {
  const seen = new Set<string>();
  return names.find((name) => seen.size === seen.add(folded(name)).size);
}

/** In quotes only if our own statements need them. */
export function sqlName(name: string): string {
  return /^[a-z_]\w*$/i.test(name) && !KEYWORDS.test(name) ? name : quoteName(name);
}
