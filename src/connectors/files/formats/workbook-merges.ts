import { excerpt, UnreadableFile } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import { columnName, type Layout } from "../text/layout.js";
import { cellOf, type Row } from "../text/records.js";
import { marksOf } from "../typing/value-formats.js";
import type { Cell, Sheet } from "./workbook-thread.js";

// A merged cell's value is stored at its top left. Rows are numbered from 0 in a `Merge`, and from 1 in a `Row`.

/** The sheet's rows without the values that a merged cell hides, which LibreOffice keeps. */
export function withoutCovered({ rows, merges }: Sheet): Sheet["rows"] {
  const copies: (Cell[] | undefined)[] = merges.length > 0 ? rows.map((row) => row && [...row]) : [];
  for (const { top, left, bottom, right } of merges) {
    for (const [below, row] of copies.slice(top, bottom + 1).entries())
      row?.fill(null, left + (below ? 0 : 1), right + 1);
  }
  return merges.length > 0 ? copies : rows;
}

/** Names the columns whose header is merged with a cell above it, and refuses a header that reaches into the data. */
export function withMergedHeader(
  layout: Layout,
  rows: readonly Row[],
  { merges }: Sheet,
  options: ReadOptions,
): Layout {
  const { header, head } = layout;
  if (!header) return layout;
  const names = [...layout.names];
  for (const { top, left, bottom } of merges) {
    if (top >= header.line || bottom + 1 < header.line) continue;
    if (options.firstRow === undefined && head[0] && head[0].line <= bottom + 1) {
      const fix = `set "headerRow" to ${bottom + 1} for the lower names, or "firstRow" to ${bottom + 2} for the upper ones`;
      throw new UnreadableFile(`merged cells make the header several rows high; ${fix}`, `row ${header.line}`);
    }
    if (names[left] === "") names[left] = columnName(rows.find(({ line }) => line === top + 1)?.cells[left] ?? "");
  }
  return { ...layout, names };
}

/** Gives each row of data the value of the merged cells that span it. Across columns, a value stays in the first. */
export function repeatMerged(
  rows: readonly Row[],
  layout: Layout,
  { merges }: Sheet,
  options: ReadOptions,
): readonly Row[] {
  if (options.mergedCells === "once" || merges.length === 0) return rows;
  const byLine = new Map(rows.map((row) => [row.line, row]));
  const lastLine = rows.at(-1)?.line ?? 0;
  for (const { top, left, bottom } of merges) {
    const first = byLine.get(top + 1);
    if (!first || first.line < layout.firstLine || !cellOf(first, left)) continue;
    const value = first.cells[left] ?? "";
    for (let line = first.line + 1; line <= Math.min(bottom + 1, lastLine); line++) {
      const row = byLine.get(line);
      if (!row) continue;
      // An order's number belongs to each of its rows, but its total would be summed once for each.
      if (options.mergedCells === undefined && marksOf(value.trim()).length > 0) {
        throw new UnreadableFile(
          `the number ${excerpt(value)} is merged over several rows; set "mergedCells" to "repeat" if each row has it, or to "once" if they share it`,
          `row ${first.line}, column ${excerpt(layout.names[left] || `column_${left + 1}`)}`,
        );
      }
      byLine.set(line, { ...row, cells: row.cells.map((cell, at) => (at === left ? value : cell)) });
    }
  }
  return [...byLine.values()];
}
