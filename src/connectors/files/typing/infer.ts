import type { SqlType } from "../../../protocol/sql-types.js";
import type { Input } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import type { CellColumn, Cells } from "./cells.js";
import { candidateTypes, exists, fits, measures } from "./types.js";
import {
  formattedDate,
  marksOf,
  matches,
  numberIn,
  readAs,
  type TypeFamily,
  VALUE_FORMATS,
  type ValueFormat,
} from "./value-formats.js";

/** What all of a column's values have in common. */
export interface Inferred {
  readonly type: SqlType;
  readonly isEmpty: boolean;
  /** The format that matches every value. Absent for text. */
  readonly format?: ValueFormat | undefined;
  /** Another format matches every value too, and reads this one differently. */
  readonly ambiguous?: string | undefined;
}

/** A format that matches a whole column. */
interface Fit {
  readonly format: ValueFormat;
  readonly measured: readonly unknown[];
  /** A value that the opposite choice would read in another way, or not at all. One with both marks, if there is any. */
  readonly discriminator: string | undefined;
}

interface Search {
  readonly column: CellColumn;
  /** The column's first values. */
  readonly sample: readonly string[];
  candidates: ValueFormat[];
  readonly found: Fit[];
  isEmpty: boolean;
}

/** What to find out about a column, from SQL for its text and for its canonical form. */
interface Probe {
  readonly text: string;
  readonly canonical: string;
  aggregates(text: string, canonical: string): string[];
}

const SAMPLE_ROWS = 100;
/** The time that DuckDB takes to plan a statement grows with the square of its aggregates. */
const COLUMNS_PER_PASS = 50;
const IP_ADDRESS = /^\d{1,3}(\.\d{1,3}){3}$/;
/** Nobody writes the month first with points. */
const DOTTED_DATE = /^\d\d?\. ?\d/;

/** The formats that the settings allow for a column. */
export function formatsFor(
  column: CellColumn,
  families: readonly TypeFamily[] | undefined,
  options: ReadOptions,
): ValueFormat[] {
  const mark = column.pointOnly ? "." : options.decimalMark;
  const formatted = options.dateFormat ? [formattedDate(options.dateFormat)] : [];
  return [...formatted, ...VALUE_FORMATS].filter(({ family, choice }) => {
    const chosen = family === "number" ? mark : options.dateOrder;
    return (families?.includes(family) ?? true) && (!choice || !chosen || choice === chosen);
  });
}

/**
 * Types every column from all of its values. A sample only rules formats out. Each pass over the file then tries the
 * next format of every column that is still open, so that a clean file takes one.
 */
export async function infer(
  cells: Cells,
  { database, options }: Input,
  signal: AbortSignal,
): Promise<{ rows: number; columns: Inferred[] }> {
  let rows = 0;
  const aggregate = async (probes: readonly Probe[]) => {
    const results: unknown[][] = [];
    for (let first = 0; first < probes.length; first += COLUMNS_PER_PASS) {
      const some = probes.slice(first, first + COLUMNS_PER_PASS);
      const named = some.map(({ text, canonical }, at) => `${text} AS t${at}, ${canonical} AS p${at}`);
      const groups = some.map((probe, at) => probe.aggregates(`t${at}`, `p${at}`));
      const sql = `SELECT count(*), ${groups.flat().join(", ")} FROM (SELECT ${named.join(", ")} FROM ${cells.from})`;
      const [[count, ...row] = []] = await database.all(sql, { signal });
      rows = Number(count);
      results.push(...groups.map((group) => row.splice(0, group.length)));
    }
    return results;
  };
  const texts = cells.columns.map((column) => column.text);
  const sample = await database.all(`SELECT ${texts.join(", ")} FROM ${cells.from} LIMIT ${SAMPLE_ROWS}`, { signal });
  const searches = cells.columns.map((column, at): Search => {
    const values = sample.flatMap((row) => (typeof row[at] === "string" ? [row[at]] : []));
    const addresses = !options.decimalMark && values.length > 0 && values.every((value) => IP_ADDRESS.test(value));
    const candidates = addresses ? [] : formatsFor(column, column.families, options);
    return {
      column,
      sample: values,
      candidates: candidates.filter((format) => values.every((value) => matches(format, value))),
      found: [],
      isEmpty: false,
    };
  });

  // The first pass takes every column, so that it also finds any fault in the file.
  for (let open = searches; open.length > 0; open = searches.filter(({ candidates }) => candidates.length > 0)) {
    const results = await aggregate(open.map(nextProbe));
    for (const [at, search] of open.entries()) advance(search, results[at] ?? []);
  }

  const trials = searches.map((search) => {
    const { fit, ambiguous } = choose(search, searches, cells.defaultMark);
    const { types, certain } = fit
      ? candidateTypes(fit.format.family, fit.measured, !!cells.preferDouble)
      : { types: [], certain: true };
    return { search, format: fit?.format, ambiguous, types, unproven: certain ? types.slice(0, -1) : types };
  });
  const tried = trials.filter(({ unproven }) => unproven.length > 0);
  const held = await aggregate(
    tried.map(({ search: { column }, format, unproven }) => ({
      text: column.text,
      canonical: format?.canonical(column.text) ?? "NULL",
      aggregates: (text, canonical) =>
        unproven.map((type) => `bool_and(${text} IS NULL OR coalesce(${fits(canonical, type)}, false))`),
    })),
  );
  const columns = trials.map((trial) => {
    const { search, format, ambiguous, types } = trial;
    const type = types.find((_, index) => held[tried.indexOf(trial)]?.[index] !== false);
    return { type: search.column.type ?? type ?? "VARCHAR", isEmpty: search.isEmpty, format, ambiguous };
  });
  return { rows, columns };
}

const least = (text: string, condition: string) => `min(CASE WHEN ${condition} THEN ${text} END)`;

/** The probe for a column's next candidate format. `advance` takes its results. */
function nextProbe({ column, candidates: [format] }: Search): Probe {
  if (!format) return { text: column.text, canonical: "NULL", aggregates: (text) => [`count(${text})`] };
  return {
    text: column.text,
    canonical: readAs(format, column.text),
    aggregates: (text, canonical) => [
      `count(${text})`,
      least(text, `NOT (${exists(format.family, canonical)})`),
      format.choice === ","
        ? `coalesce(${least(text, `contains(${text}, '.') AND contains(${text}, ',')`)}, ${least(text, discriminates(format, text, canonical))})`
        : least(text, discriminates(format, text, canonical)),
      ...measures(format.family, canonical),
    ],
  };
}

/** SQL that is true of a value whose meaning depends on the format's `choice`. */
function discriminates({ family, choice }: ValueFormat, text: string, canonical: string): string {
  if (!choice) return "false";
  if (family === "number") return `contains(${text}, '.') OR contains(${text}, ',')`;
  return `regexp_matches(${text}, '^(?:[A-Za-z]+,? +)?\\d\\d?[-/.]\\d') AND substr(${canonical}, 6, 2) <> substr(${canonical}, 9, 2)`;
}

function advance(search: Search, [count, mismatch, discriminator, ...measured]: readonly unknown[]): void {
  const [format, ...others] = search.candidates;
  search.isEmpty = Number(count) === 0;
  if (!format || search.isEmpty) search.candidates = [];
  else if (typeof mismatch === "string") search.candidates = others.filter((other) => matches(other, mismatch));
  else {
    const example = typeof discriminator === "string" ? discriminator : undefined;
    search.found.push({ format, measured, discriminator: example });
    const isRival = (other: ValueFormat) =>
      search.found.length === 1 && other.family === format.family && other.choice !== format.choice;
    search.candidates = others.filter((other) => example !== undefined && isRival(other) && matches(other, example));
  }
}

/** Where two formats match a column, the file's other columns may show which of them its writer uses. */
function choose(
  { found }: Search,
  all: readonly Search[],
  defaultMark: Cells["defaultMark"],
): { fit: Fit | undefined; ambiguous?: string | undefined } {
  const [fit, rival] = found;
  if (!fit || !rival) return { fit };
  const { family } = fit.format;
  if (family === "date" && DOTTED_DATE.test(fit.discriminator ?? "")) return { fit };

  const witnesses = all.flatMap(({ found: [only, other], column }) =>
    only && !other && only.discriminator && only.format.family === family && !(family === "number" && column.pointOnly)
      ? [only]
      : [],
  );
  const shown = new Set(witnesses.map(({ format }) => format.choice));
  const agreed = shown.size === 1 ? found.find(({ format }) => shown.has(format.choice)) : undefined;
  const doubtful = { fit, ambiguous: fit.discriminator };
  if (family === "date" || fit.discriminator?.includes(",") || defaultMark === "unknown")
    return agreed ? { fit: agreed } : doubtful;

  // Only numbers like 1.500 are left, in a kind of file that usually has decimal points.
  if (agreed === fit || (shown.size === 0 && !all.some((other) => suggestsComma(other, defaultMark)))) return { fit };
  // Between commas, "7,25" may be a list of two numbers, and "1.200.300" a code, which "1.234,50" is not.
  const isProven = defaultMark !== "point" || witnesses.some(({ discriminator = "" }) => /\..*,/.test(discriminator));
  return agreed && isProven ? { fit: agreed } : doubtful;
}

/** Whether a column that is not of numbers is written as where the decimal mark is a comma: `7,25 €`, `31.01.2026`. */
function suggestsComma({ found: [fit], sample }: Search, defaultMark: Cells["defaultMark"]): boolean {
  // Those who write such dates and put commas between fields have decimal points.
  if (fit)
    return defaultMark !== "point" && fit.format.family === "date" && sample.some((value) => DOTTED_DATE.test(value));
  const numbers = sample.flatMap((value) => numberIn(value) ?? []);
  return (
    numbers.length >= sample.length / 2 && numbers.some((each) => each.includes(",") && !marksOf(each).includes("."))
  );
}
