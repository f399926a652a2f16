import { AssertionError } from "node:assert";
import { mkdtemp, realpath, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { messageOf } from "../../protocol/errors.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import { NEVER, untilAborted } from "../../util/abort.js";
import { systemClock } from "../../util/clock.js";
import type { Connector } from "../connector.js";
import type { Source } from "../contract.js";
import { cellWriter } from "./cells.js";
import { type Cells, type Read, tableProblems } from "./check-table.js";
import { type ResolvedSettings, resolveSettings } from "./resolve-settings.js";
import { isSecretName } from "./secrets.js";
import type { TableDefinition } from "./table.js";

const MAX_ROWS = 100_000;

/** The options of {@link checkConnector}. */
export interface CheckOptions {
  /** The settings to activate it with, as in the configuration file. */
  readonly settings?: Readonly<Record<string, unknown>>;
  /** A value for each required column, by table: `{ issues: { repo: "acme/api" } }`. */
  readonly inputs?: Readonly<Record<string, Readonly<Record<string, unknown>>>>;
  /** The tables to check. By default, all. */
  readonly tables?: readonly string[];
  /** The time allowed for the activation, for each read, and for the clean-up. Default: 10,000. */
  readonly timeoutMs?: number;
}

type Timed = <T>(work: (signal: AbortSignal) => Promise<T>) => Promise<T>;

function declarationProblems({ description, settings }: Connector): string[] {
  const problems = description ? [] : ["it has no description"];
  for (const [key, declared] of Object.entries(settings)) {
    if (!declared.description) problems.push(`the setting "${key}" has no description`);
    if (declared.type === "text" && isSecretName(key) && declared.secret === undefined) {
      problems.push(`the setting "${key}" looks like a secret: give it secret: true, or false if it is not`);
    }
  }
  return problems;
}

/** The table, with every member that its rows have had being added to `seen`. */
function recordingKeys(table: TableDefinition, seen: Set<string>): TableDefinition {
  return {
    ...table,
    async *rows(request) {
      for await (const item of await table.rows(request)) {
        for (const { key } of table.columns) {
          if ([item].flat().some((row) => Object(row)[key] !== undefined)) seen.add(key);
        }
        yield item;
      }
    },
  };
}

async function checkTable(source: Source, table: TableDefinition, options: CheckOptions, run: Timed) {
  const inputs: Record<string, string> = {};
  for (const column of table.columns.filter(({ required }) => required)) {
    const input = cellWriter(table.name, column)(options.inputs?.[table.name]?.[column.key]);
    if (input === null) return [`give its required column a value: inputs: { ${table.name}: { ${column.key}: ... } }`];
    inputs[column.name] = input;
  }

  const seen = new Set<string>();
  const read: Read = ({ columns = table.columns, predicates = [], limit }) =>
    run(async (signal) => {
      const reader = await source.read(signal);
      const rows: Cells[] = [];
      const request = { table: recordingKeys(table, seen), columns, predicates, inputs, limit };
      for await (const batch of reader.scan(request, signal)) {
        const cells = batch.kind === "columns" ? batch.columns : [];
        for (const index of cells[0]?.keys() ?? []) rows.push(cells.map((column) => column[index] ?? null));
        if (rows.length > MAX_ROWS) throw new Error(`it has over ${MAX_ROWS} rows; check it on less data`);
      }
      await reader.close();
      return rows;
    });
  const problems = await tableProblems(table, read);
  const unseen = table.columns.filter(({ key, required }) => !required && seen.size > 0 && !seen.has(key));
  return [...unseen.map(({ key }) => `no row has a member "${key}": check its spelling, or yield null`), ...problems];
}

async function checkSource(source: Source, options: CheckOptions, run: Timed): Promise<string[]> {
  const tables = (await run((signal) => source.listTables(signal))) as readonly TableDefinition[];
  const names = options.tables ?? tables.map(({ name }) => name);
  const problems = names.length > 0 ? [] : ["it has no tables"];
  for (const name of names) {
    const table = tables.find((each) => each.name === name);
    const found = table?.rows
      ? await checkTable(source, table, options, run).catch((error) => [`reading it failed: ${messageOf(error)}`])
      : [table ? "it was not made by defineTable" : "there is no such table"];
    problems.push(...found.map((problem) => `table "${name}": ${problem}`));
  }
  return problems;
}

async function activateAndCheck(connector: Connector, values: ResolvedSettings["values"], options: CheckOptions) {
  const ms = options.timeoutMs ?? 10_000;
  const problem = `it did not finish within ${ms} ms`;
  const run: Timed = (work) =>
    withTimeLimit(systemClock, ms / 1000, NEVER, (signal) => untilAborted(work(signal), signal), problem);
  const database = await (await import("../../duckdb/database.js")).Database.open();
  const scratchDir = await realpath(await mkdtemp(join(tmpdir(), "triggerware-check-")));
  try {
    const context = { name: connector.kind, files: { roots: [], hidden: [] }, database, scratchDir };
    const source = await run((signal) => connector.open(values, { ...context, signal }));
    const problems = await checkSource(source, options, run);
    await run(() => source.close()).catch((error) => problems.push(`its clean-up failed: ${messageOf(error)}`));
    return problems;
  } catch (error) {
    return [`activating it failed: ${messageOf(error)}`];
  } finally {
    await database.close();
    await rm(scratchDir, { recursive: true, force: true });
  }
}

/**
 * The contract test, for any test runner. It activates a connector and reads each table many times, to see that values
 * fit their columns and that filters, limits and wanted columns never change an answer. Rejects with an
 * `AssertionError` that lists every problem.
 *
 * Point it at a small, varied set of data that does not change while it runs.
 */
export async function checkConnector(connector: Connector, options: CheckOptions = {}): Promise<void> {
  const from = { client: {}, configured: options.settings ?? {}, env: process.env };
  const { values, redact } = resolveSettings(connector.settings, from);
  const problems = [...declarationProblems(connector), ...(await activateAndCheck(connector, values, options))];
  if (problems.length === 0) return;
  const list = problems.map((problem) => `\n  - ${redact(problem)}`).join("");
  throw new AssertionError({ message: `the connector "${connector.kind}" breaks its contract:${list}` });
}
