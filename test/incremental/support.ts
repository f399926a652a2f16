import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll } from "vitest";
import { defineSource } from "../../src/connectors/connector.js";
import { Engine } from "../../src/engine/engine.js";
import { compile } from "../../src/live/incremental/index.js";
import { RowCodec } from "../../src/live/values/index.js";
import { NEVER } from "../../src/util/abort.js";

/** An engine for one test file, over tables whose rows are held as the operators hold them. */
export function testEngine() {
  let engine: Engine;
  let dataDir: string;
  let declared = {};
  const kind = defineSource({
    kind: "held",
    description: "Rows that a test holds.",
    settings: {},
    open: async () => ({
      listTables: async () => Object.values(declared),
      describe: async ({ name }) => declared[name],
      support: () => ({ level: "unsupported", reason: "it only holds rows" }),
      read: async () => ({
        async *scan({ table, columns }) {
          const positions = columns.map(({ name }) => table.columns.findIndex((column) => column.name === name));
          yield table.codec.toBatch(table.rows, positions);
        },
        close: async () => {},
      }),
      close: async () => {},
    }),
  });
  beforeAll(async () => {
    dataDir = await mkdtemp(join(tmpdir(), "triggerware-test-"));
    const settings = { dataDir, filesRoots: [], hiddenPaths: [], connectors: {}, threads: 1 };
    engine = await Engine.open({ ...settings, kinds: [kind], warn() {} });
  });
  afterAll(async () => {
    await engine.close();
    await rm(dataDir, { recursive: true });
  });

  async function bind(query: string, use: "watched" | "prepared", inputs = []) {
    return (await engine.prepare({ query, language: "sql" }, { use }, NEVER)).bind(inputs, NEVER);
  }

  return {
    bind,
    /** Replaces all tables. Each is `{ columns: { name: type }, primaryKey? }`, and comes back with `rows` to fill. */
    async declare(tables) {
      if (Object.keys(declared).length > 0) await engine.connectors.deactivate("files");
      declared = Object.fromEntries(
        Object.entries(tables).map(([name, { columns, primaryKey }]) => {
          const codec = new RowCodec(Object.values(columns));
          const row = (...texts) =>
            texts.map((text, at) => (text === null ? null : codec.columns[at].fromText(String(text))));
          const list = Object.entries(columns).map(([name, type]) => ({ name, type }));
          return [name, { name, columns: list, primaryKey, codec, row, rows: [] }];
        }),
      );
      await engine.connectors.activate("files", { type: "held" }, NEVER);
      return declared;
    },

    /** The JSON text of each row, as DuckDB has it. */
    run: async (query: string) => rowsOf(await bind(query, "prepared")),

    /** The query as a dataflow, or with only a `reason`. `apply` takes the changes by table name. */
    async maintain(query: string, { inputs = [], ...options } = {}) {
      const bound = await bind(query, "watched", inputs);
      const compiled = compile(await bound.plan(NEVER), options);
      if (!compiled.ok) return compiled;
      const { dataflow } = compiled;
      const codec = new RowCodec(bound.columns.map((column) => column.sqlType));
      const byTable = (values) => dataflow.tables.map(({ table }) => values[table.name]);
      const result = new Map<string, number>();
      return {
        ...compiled,
        fresh: async () => (await rowsOf(bound)).map(withoutMinusZero).sort(),
        rows: () => [...result].flatMap(([row, count]) => Array(count).fill(row)).sort(),
        /** Returns the delta, as `+row` and `-row`. */
        apply(changes, watermarks = {}) {
          const delta = dataflow.apply(byTable(changes), byTable(watermarks)).flatMap(({ row, weight }) => {
            const json = codec.toJson(row);
            result.set(json, (result.get(json) ?? 0) + weight);
            return Array(Math.abs(weight)).fill(`${weight > 0 ? "+" : "-"}${json}`);
          });
          return delta.sort();
        },
      };
    },
  };
}

export async function rowsOf(bound): Promise<string[]> {
  return [...(await bound.open().next(Number.MAX_SAFE_INTEGER, NEVER)).rows];
}

/** A watched query shows -0 as 0. */
export const withoutMinusZero = (row: string) => row.replace(/(?<=[[,])-0\.0(?=[,\]])/g, "0.0");

export const added = (...rows) => rows.map((row) => ({ row, weight: 1 }));
export const deleted = (...rows) => rows.map((row) => ({ row, weight: -1 }));
