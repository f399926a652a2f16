import type { NamePart } from "../engine/catalog/catalog.js";

/** The connector whose tables are the sources and the streams. */
export const LIVE = "live";

/** Names ignore case. */
export const folded = (name: string): string => name.toLowerCase();

/** Takes apart a dotted name, whose parts may be quoted. */
export function nameParts(name: string): NamePart[] {
  return (name.match(/"(?:[^"]|"")*"|[^.]+/g) ?? [name]).map((part) =>
    part.startsWith('"')
      ? { text: part.slice(1, -1).replaceAll('""', '"'), quoted: true }
      : { text: part, quoted: false },
  );
}
