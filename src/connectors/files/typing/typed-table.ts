import { quoteName, quoteText } from "../../../duckdb/quote.js";
import { messageOf } from "../../../protocol/errors.js";
import type { SqlType } from "../../../protocol/sql-types.js";
import {
  excerpt,
  type FileTable,
  type Input,
  indexOfColumn,
  memoizer,
  missingColumn,
  UnreadableFile,
} from "../file-table.js";
import type { CellColumn, Cells } from "./cells.js";
import { formatsFor, type Inferred, infer } from "./infer.js";
import { familyOfType, fits } from "./types.js";
import { DECLARED_FORMATS, formattedDate, readAs, type ValueFormat, withoutCurrency } from "./value-formats.js";

interface TypedColumn {
  readonly name: string;
  readonly cells: CellColumn;
  readonly inferred: Inferred;
  readonly declared: SqlType | undefined;
}

/** Gives a table of text its types. */
export async function typeCells(cells: Cells, input: Input, signal: AbortSignal): Promise<FileTable> {
  const { database, options } = input;
  if (options.dateFormat) {
    await database
      .all(`SELECT ${formattedDate(options.dateFormat).canonical("'1'")}`, { signal })
      .catch((error: unknown) => {
        signal.throwIfAborted();
        throw new UnreadableFile(`"dateFormat" is not a strptime format: ${messageOf(error)}`);
      });
  }
  const declared = Object.entries(options.types ?? {}).map(([name, type]) => ({ name, type }));
  const names = uniqueNames(cells.columns.map(({ name }, at) => name.replaceAll("\0", "") || `column_${at + 1}`));
  const first = await infer(cells, input, signal);
  // Text that is declared to be numbers may be amounts of money, whose decimal mark has to be found like any other's.
  const sources = cells.columns.map((column, at) => {
    const type = declared[indexOfColumn(declared, names[at] ?? "")]?.type;
    const own = first.columns[at];
    const mayBeMoney = type && familyOfType(type) === "number" && !own?.format && !own?.isEmpty;
    return mayBeMoney ? { ...column, text: withoutCurrency(column.text), families: ["number"] as const } : column;
  });
  const isChanged = sources.some((column, at) => column !== cells.columns[at]);
  const { rows, columns: inferred } = isChanged ? await infer({ ...cells, columns: sources }, input, signal) : first;
  const columns = sources.flatMap((column, at): TypedColumn[] => {
    const [name = "", own] = [names[at], inferred[at]];
    if (!own || (column.name === "" && own.isEmpty)) return [];
    return [{ name, cells: column, inferred: own, declared: declared[indexOfColumn(declared, name)]?.type }];
  });

  /** The error for the first value of which `condition` holds. */
  async function failure(column: TypedColumn, condition: string, say: (value: string) => string, signal: AbortSignal) {
    const from = (await cells.withLines?.(signal)) ?? cells.from;
    const sql = `SELECT min(line), arg_min(${column.cells.text}, line) FROM ${from} WHERE ${condition}`;
    const [[line, value] = []] = await database.all(sql, { signal });
    return new UnreadableFile(say(excerpt(String(value))), `${cells.unit} ${line}, column ${excerpt(column.name)}`);
  }

  async function convert(column: TypedColumn, type: SqlType, signal: AbortSignal): Promise<string> {
    const { text } = column.cells;
    const { format, ambiguous } = column.inferred;
    if (type === "VARCHAR") return text;
    const nested = await column.cells.nested?.(type, signal);
    if (nested) return nested;
    const family = familyOfType(type);
    if (!family) throw new UnreadableFile(`the column ${excerpt(column.name)} cannot be read as ${type}`);
    const own = format?.family === family ? format : undefined;
    if (own && ambiguous !== undefined)
      throw await failure(column, `${text} = ${quoteText(ambiguous)}`, (value) => ambiguity(value, own), signal);
    const cast = (by: ValueFormat) => `CAST(${by.canonical(text)} AS ${type})`;
    if (own && type === column.inferred.type) return cast(own);

    // To declare a DOUBLE is to ask for the nearest one.
    const holds = (canonical: string) =>
      type === "DOUBLE" && column.declared === type ? `${canonical} IS NOT NULL` : fits(canonical, type);
    const mismatch = (by: ValueFormat) =>
      `${text} IS NOT NULL AND NOT coalesce(list_transform([${readAs(by, text)}], lambda p: ${holds("p")})[1], false)`;
    const asked = column.declared ? DECLARED_FORMATS.filter((by) => by.family === family) : [];
    const candidates = own ? [own] : [...formatsFor(column.cells, [family], options), ...asked];
    const counting = candidates.map((by) => `count(*) FILTER (${mismatch(by)})`);
    const [row = []] = await database.all(`SELECT ${counting.join(", ")} FROM ${cells.from}`, { signal });
    const counts = row.map(Number);
    const fewest = Math.min(...counts);
    const best = candidates[counts.indexOf(fewest)] as ValueFormat;
    if (fewest === 0) return cast(best);
    const ifDeclared = family === "date" ? '; if it is a date, set "dateFormat"' : "";
    const fix = column.declared ? ifDeclared : '; a registered query keeps its types, and "types" can set a wider one';
    throw await failure(
      column,
      mismatch(best),
      (value) => `${value} does not fit the column's type, ${type}${fix}`,
      signal,
    );
  }

  const once = memoizer<string>();
  return {
    rows,
    columns: columns.map(({ name, declared, inferred }) => ({ name, type: declared ?? inferred.type })),
    async select(wanted, signal) {
      const values: string[] = [];
      for (const { name, type } of wanted) {
        const column = columns[indexOfColumn(columns, name)];
        if (!column && !cells.absent && !names.includes(name)) throw missingColumn(name, columns);
        const value = column
          ? await once(`${type} ${column.name}`, () => convert(column, type, signal))
          : `CAST(${cells.absent?.(name) ?? "NULL"} AS ${type})`;
        values.push(`${value} AS ${quoteName(name)}`);
      }
      return `SELECT ${values.join(", ")} FROM ${cells.from}`;
    },
  };
}

function ambiguity(value: string, { family }: ValueFormat): string {
  return family === "date"
    ? `${value} may have the day or the month first, and nothing in the file tells; set "dateOrder" to "dmy" or "mdy"`
    : `${value} may have a decimal mark or a thousands separator, and the file does not settle it; set "decimalMark" to "." or ","`;
}

/** A repeated name gets `_2`, `_3`, and so on. Names that differ in case are for the engine to tell apart. */
function uniqueNames(names: readonly string[]): string[] {
  const reserved = new Set(names.map((name) => name.toLowerCase()));
  const taken = new Set<string>();
  return names.map((name) => {
    let unique = name;
    for (let count = 2; taken.has(unique) || (unique !== name && reserved.has(unique.toLowerCase())); count++) {
      unique = `${name}_${count}`;
    }
    taken.add(unique);
    return unique;
  });
}
