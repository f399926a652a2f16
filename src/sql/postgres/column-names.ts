import type { Database } from "../../duckdb/database.js";
import { quoteName, quoteText } from "../../duckdb/quote.js";
import { type Edit, firstFrom } from "../edits.js";
import { withIntegerDivision } from "../tree.js";
import { type Expression, ungrouped } from "./expressions.js";

/** DuckDB's names for `~`, SIMILAR TO and `ANY (array)`, and what it makes of `B'1'`. */
const OWN_REWRITE = /regexp_full_match|ANY\(SELECT unnest|^'[bx]/;
const LAST_NAME = /(?:"(?:[^"]|"")*"|[^.\s"]+)$/;

/**
 * DuckDB names a column with no alias after its expression, which would show the edits. These give each edited item the
 * name of what was written, as an alias: DuckDB's spelling of it, or else the user's.
 */
export async function aliasEdits(
  database: Database,
  text: string,
  unnamed: readonly Expression[],
  edits: readonly Edit[],
  signal: AbortSignal,
): Promise<Edit[]> {
  const sorted = edits.toSorted((a, b) => a.start - b.start);
  const items = unnamed
    .filter(({ start, end }) => (sorted[firstFrom(sorted, start)]?.start ?? end) < end)
    .map((item) => {
      const { kind, start, end } = ungrouped(item);
      const column = kind === "name" ? LAST_NAME.exec(text.slice(start, end))?.[0] : undefined;
      return { start: item.start, end: item.end, column, written: text.slice(item.start, item.end) };
    })
    .filter(({ written }) => !/\bcolumns\s*\(/i.test(written));
  if (items.length === 0) return [];
  const selects = items.map(({ written }) => quoteText(`SELECT ${withIntegerDivision(written)}`));
  const rows = await database.all(
    `SELECT CASE WHEN starts_with(tree, '{"error":false') THEN json_deserialize_sql(tree) END
     FROM (SELECT json_serialize_sql(unnest([${selects.join(", ")}])) AS tree)`,
    { signal },
  );
  return items.map(({ start, end, column, written }, at) => {
    const spelled = rows[at]?.[0] ? String(rows[at][0]).slice("SELECT ".length) : written;
    const alias = column ?? quoteName(OWN_REWRITE.test(spelled) ? written : spelled);
    return { start, end, text: "", parts: [{ start, end }, ` AS ${alias} `] };
  });
}
