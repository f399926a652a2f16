import type { SqlType } from "../../../protocol/sql-types.js";
import type { Input } from "../file-table.js";
import type { ReadOptions } from "../settings.js";
import type { CellColumn, Cells } from "./cells.js";
import { candidateTypes, exists, fits, measures } from "./types.js";
import {
  type Family,
  formattedDate,
  marksOf,
  matches,
  numberIn,
  READINGS,
  type Reading,
  readAs,
} from "./value-formats.js";

/** What all of a column's values have in common. */
export interface Inferred {
  readonly type: SqlType;
  readonly isEmpty: boolean;
  /** Covers every value. Absent for text. */
  readonly reading?: Reading | undefined;
  /** Another reading covers them too, and takes this value for something else. */
  readonly doubt?: string | undefined;
}

/** A reading that covers a whole column. */
interface Fit {
  readonly reading: Reading;
  readonly measured: readonly unknown[];
  /** A value that the opposite choice would read in another way, or not at all. One with both marks, if there is any. */
  readonly telling: string | undefined;
}

interface Search {
  readonly column: CellColumn;
  /** Its first values. */
  readonly sample: readonly string[];
  candidates: Reading[];
  readonly found: Fit[];
  isEmpty: boolean;
}

/** What to find out about a column, from SQL for its text and for its plain spelling. */
interface Probe {
  readonly text: string;
  readonly plain: string;
  aggregates(text: string, plain: string): string[];
}

const SAMPLE_ROWS = 100;
/** The time that DuckDB takes to plan a statement grows with the square of its aggregates. */
const COLUMNS_A_PASS = 50;
const IP_ADDRESS = /^\d{1,3}(\.\d{1,3}){3}$/;
/** Nobody writes the month first with points. */
const DOTTED_DATE = /^\d\d?\. ?\d/;

/** The readings that the settings leave open for a column. */
export function readingsFor(
  column: CellColumn,
  families: readonly Family[] | undefined,
  options: ReadOptions,
): Reading[] {
  const mark = column.pointOnly ? "." : options.decimalMark;
  const formatted = options.dateFormat ? [formattedDate(options.dateFormat)] : [];
  return [...formatted, ...READINGS].filter(({ family, choice }) => {
    const chosen = family === "number" ? mark : options.dateOrder;
    return (families?.includes(family) ?? true) && (!choice || !chosen || choice === chosen);
  });
}

/**
 * Types every column from all of its values. A sample only rules readings out. Each pass over the file then tries the
 * next reading of every column that is still open, so that a clean file takes one.
 */
export async function infer(
  cells: Cells,
  { database, options }: Input,
  signal: AbortSignal,
): Promise<{ rows: number; columns: Inferred[] }> {
  let rows = 0;
  const aggregate = async (probes: readonly Probe[]) => {
    const results: unknown[][] = [];
    for (let first = 0; first < probes.length; first += COLUMNS_A_PASS) {
      const some = probes.slice(first, first + COLUMNS_A_PASS);
      const named = some.map(({ text, plain }, at) => `${text} AS t${at}, ${plain} AS p${at}`);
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
    const candidates = addresses ? [] : readingsFor(column, column.families, options);
    return {
      column,
      sample: values,
      candidates: candidates.filter((reading) => values.every((value) => matches(reading, value))),
      found: [],
      isEmpty: false,
    };
  });

  // The first pass takes every column, so that it also finds any fault in the file.
  for (let open = searches; open.length > 0; open = searches.filter(({ candidates }) => candidates.length > 0)) {
    const results = await aggregate(open.map(nextReading));
    for (const [at, search] of open.entries()) advance(search, results[at] ?? []);
  }

  const trials = searches.map((search) => {
    const { fit, doubt } = choose(search, searches, cells.usualMark);
    const { types, certain } = fit
      ? candidateTypes(fit.reading.family, fit.measured, !!cells.preferDouble)
      : { types: [], certain: true };
    return { search, reading: fit?.reading, doubt, types, unproven: certain ? types.slice(0, -1) : types };
  });
  const tried = trials.filter(({ unproven }) => unproven.length > 0);
  const held = await aggregate(
    tried.map(({ search: { column }, reading, unproven }) => ({
      text: column.text,
      plain: reading?.plain(column.text) ?? "NULL",
      aggregates: (text, plain) =>
        unproven.map((type) => `bool_and(${text} IS NULL OR coalesce(${fits(plain, type)}, false))`),
    })),
  );
  const columns = trials.map((trial) => {
    const { search, reading, doubt, types } = trial;
    const type = types.find((_, index) => held[tried.indexOf(trial)]?.[index] !== false);
    return { type: search.column.type ?? type ?? "VARCHAR", isEmpty: search.isEmpty, reading, doubt };
  });
  return { rows, columns };
}

const least = (text: string, condition: string) => `min(CASE WHEN ${condition} THEN ${text} END)`;

/** Asks for what `advance` takes. */
function nextReading({ column, candidates: [reading] }: Search): Probe {
  if (!reading) return { text: column.text, plain: "NULL", aggregates: (text) => [`count(${text})`] };
  return {
    text: column.text,
    plain: readAs(reading, column.text),
    aggregates: (text, plain) => [
      `count(${text})`,
      least(text, `NOT (${exists(reading.family, plain)})`),
      reading.choice === ","
        ? `coalesce(${least(text, `contains(${text}, '.') AND contains(${text}, ',')`)}, ${least(text, tells(reading, text, plain))})`
        : least(text, tells(reading, text, plain)),
      ...measures(reading.family, plain),
    ],
  };
}

/** SQL that is true of a value whose meaning depends on the reading's choice. */
function tells({ family, choice }: Reading, text: string, plain: string): string {
  if (!choice) return "false";
  if (family === "number") return `contains(${text}, '.') OR contains(${text}, ',')`;
  return `regexp_matches(${text}, '^(?:[A-Za-z]+,? +)?\\d\\d?[-/.]\\d') AND substr(${plain}, 6, 2) <> substr(${plain}, 9, 2)`;
}

function advance(search: Search, [count, misfit, telling, ...measured]: readonly unknown[]): void {
  const [reading, ...others] = search.candidates;
  search.isEmpty = Number(count) === 0;
  if (!reading || search.isEmpty) search.candidates = [];
  else if (typeof misfit === "string") search.candidates = others.filter((other) => matches(other, misfit));
  else {
    const example = typeof telling === "string" ? telling : undefined;
    search.found.push({ reading, measured, telling: example });
    const isRival = (other: Reading) =>
      search.found.length === 1 && other.family === reading.family && other.choice !== reading.choice;
    search.candidates = others.filter((other) => example !== undefined && isRival(other) && matches(other, example));
  }
}

/** Where two readings cover a column, the file's other columns may show which of them its writer uses. */
function choose(
  { found }: Search,
  all: readonly Search[],
  usualMark: Cells["usualMark"],
): { fit: Fit | undefined; doubt?: string | undefined } {
  const [fit, rival] = found;
  if (!fit || !rival) return { fit };
  const { family } = fit.reading;
  if (family === "date" && DOTTED_DATE.test(fit.telling ?? "")) return { fit };

  const witnesses = all.flatMap(({ found: [only, other], column }) =>
    only && !other && only.telling && only.reading.family === family && !(family === "number" && column.pointOnly)
      ? [only]
      : [],
  );
  const shown = new Set(witnesses.map(({ reading }) => reading.choice));
  const agreed = shown.size === 1 ? found.find(({ reading }) => shown.has(reading.choice)) : undefined;
  const doubtful = { fit, doubt: fit.telling };
  if (family === "date" || fit.telling?.includes(",") || usualMark === "unknown")
    return agreed ? { fit: agreed } : doubtful;

  // Only numbers like 1.500 are left, in a kind of file that usually has decimal points.
  if (agreed === fit || (shown.size === 0 && !all.some((other) => suggestsComma(other, usualMark)))) return { fit };
  // Between commas, "7,25" may be a list of two numbers, and "1.200.300" a code, which "1.234,50" is not.
  const isProven = usualMark !== "point" || witnesses.some(({ telling = "" }) => /\..*,/.test(telling));
  return agreed && isProven ? { fit: agreed } : doubtful;
}

/** Whether a column that is not of numbers is written as where the decimal mark is a comma: `7,25 €`, `31.01.2026`. */
function suggestsComma({ found: [fit], sample }: Search, usualMark: Cells["usualMark"]): boolean {
  // Those who write such dates and put commas between fields have decimal points.
  if (fit)
    return usualMark !== "point" && fit.reading.family === "date" && sample.some((value) => DOTTED_DATE.test(value));
  const numbers = sample.flatMap((value) => numberIn(value) ?? []);
  return (
    numbers.length >= sample.length / 2 && numbers.some((each) => each.includes(",") && !marksOf(each).includes("."))
  );
}
