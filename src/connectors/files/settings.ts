import { z } from "zod";
import { decimalShape, type SqlType, TIMESTAMPTZ } from "../../protocol/sql-types.js";
import { parseSettings, SettingsError, type SettingValues, setting } from "../settings.js";

const TYPE_NAMES = new Map<string, SqlType>([
  ["text", "VARCHAR"],
  ["integer", "BIGINT"],
  ["double", "DOUBLE"],
  ["boolean", "BOOLEAN"],
  ["date", "DATE"],
  ["time", "TIME"],
  ["timestamp", "TIMESTAMP"],
  ["timestamptz", TIMESTAMPTZ],
]);

const typeName = z.string().transform((name, context) => {
  const type = TYPE_NAMES.get(name.toLowerCase()) ?? name.toUpperCase().replaceAll(" ", "");
  const { width = 0, scale = 0 } = decimalShape(type) ?? {};
  if (TYPE_NAMES.has(name.toLowerCase())) return type;
  if (width >= 1 && width <= 38 && scale <= width) return `DECIMAL(${width},${scale})`;
  context.addIssue(`a type is one of ${[...TYPE_NAMES.keys()].join(", ")} or decimal(digits,scale)`);
  return z.NEVER;
});

/** The settings that say how to read a file. `tables` overrides them for one file or sheet. */
export const readSettings = {
  encoding: setting.text({ description: "The encoding of text with no byte-order mark, such as windows-1250 or gbk." }),
  delimiter: setting.text({ description: 'The one character between fields, or "tab". Default: detected.' }),
  quote: setting.choice(["double", "single", "none"], { description: "The quotes around fields. Default: double." }),
  escape: setting.choice(["quote", "backslash"], {
    description: "What stands before a quote inside quotes. Default: another quote.",
  }),
  headerRow: setting.integer({ description: "The line that holds the column names, or 0 if none does.", min: 0 }),
  firstRow: setting.integer({ description: "The line where the data starts. Default: below the header.", min: 1 }),
  footerRows: setting.integer({ description: "How many rows to leave out at the end, besides empty ones.", min: 0 }),
  totalsRow: setting.choice(["keep", "skip"], { description: "What to do with rows of totals and subtotals." }),
  shortRows: setting.choice(["keep", "skip"], {
    description: "What to do with a row that has fewer fields than the header. A kept one ends in NULLs.",
  }),
  longRows: setting.choice(["keep", "skip"], {
    description: "What to do with a row that has more fields than the header. A kept one adds columns.",
  }),
  mergedCells: setting.choice(["repeat", "once"], {
    description: "Whether each row that a merged cell spans gets its value, or only the first.",
  }),
  decimalMark: setting.choice([".", ","], { description: "Settles numbers such as 1,234." }),
  dateOrder: setting.choice(["dmy", "mdy"], { description: "Settles dates such as 01/02/2026." }),
  dateFormat: setting.text({ description: "A strptime format for dates that are not recognised, such as %y-%m-%d." }),
  nulls: setting.json(z.array(z.string()), { description: 'Texts that stand for NULL, such as ["n/a", "-"].' }),
  types: setting.json(z.record(z.string(), typeName), {
    description: 'Types by column name, in place of the inferred ones, such as { price = "decimal(12,4)" }.',
  }),
  wholeRecords: setting.boolean({
    description: "Give each JSON record in one column, `value`, and not a column a key.",
  }),
  verbatim: setting.boolean({ description: "Keep the spaces, line ends and accents of text as they are written." }),
};

export const filesSettings = {
  path: setting.text({ description: "A file or a folder, under a files root.", required: true }),
  ...readSettings,
  tables: setting.json(z.record(z.string(), z.record(z.string(), z.unknown())), {
    description: "The settings from encoding to verbatim for single tables, by table name or file name.",
  }),
  settle: setting.duration({ description: "How long a file must be unchanged before it is read.", default: "100ms" }),
};

const TAB = /^(?:tab|\\t)$/i;

export type FilesSettings = SettingValues<typeof filesSettings>;
export type ReadOptions = SettingValues<typeof readSettings>;

/** Checks the settings, and returns the options for a table known by `names`, of which later ones count for more. */
export function readOptions(
  values: FilesSettings,
  isEncoding: (name: string) => boolean,
): (names: readonly string[]) => ReadOptions {
  const problemsOf = ({ encoding, delimiter, headerRow = 0, firstRow }: Partial<ReadOptions>) => [
    ...(encoding === undefined || isEncoding(encoding) ? [] : ['"encoding" is not a known encoding']),
    ...(delimiter === undefined || /^[^"\r\n]$/.test(delimiter) || TAB.test(delimiter)
      ? []
      : ['"delimiter" must be one character']),
    ...(firstRow === undefined || firstRow > headerRow ? [] : ['"firstRow" must be below "headerRow"']),
  ];
  const problems = problemsOf(values);
  const overrides = new Map<string, object>();
  for (const [name, given] of Object.entries(values.tables ?? {})) {
    const own = parseSettings(readSettings, given);
    problems.push(...[...own.problems, ...problemsOf(own.values)].map((problem) => `in "tables.${name}", ${problem}`));
    overrides.set(name.toLowerCase(), own.values);
  }
  if (problems.length > 0) throw new SettingsError(problems);
  return (names) => {
    const options: ReadOptions = Object.assign({}, values, ...names.map((name) => overrides.get(name.toLowerCase())));
    return TAB.test(options.delimiter ?? "") ? { ...options, delimiter: "\t" } : options;
  };
}
