import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { TriggerwareClient } from "../../src/client/index.js";
import { appFolder, COMMAND, start } from "../cli/support.js";
import { startTestServer } from "../support/server.js";

const FILES = {
  "hooks.mjs": `
    import { appendFileSync } from "node:fs";
    export function load(url, context, next) {
      appendFileSync("loaded.txt", url + "\\n");
      return next(url, context);
    }`,
  // What is required passes no hook.
  "record.mjs": `
    import { appendFileSync } from "node:fs";
    import { createRequire, register } from "node:module";
    register("./hooks.mjs", import.meta.url);
    process.on("exit", () => appendFileSync("loaded.txt", Object.keys(createRequire(import.meta.url).cache).join("\\n")));`,
};

/** The packages that a run of Node loads, our own folders, and our own files. */
async function loadedBy(args, finish = (run) => run.ended) {
  const cwd = appFolder(FILES);
  const run = start(process.execPath, ["--import", "./record.mjs", ...args], { cwd });
  expect(await finish(run)).toMatchObject({ code: 0, stderr: "" });
  const urls = readFileSync(join(cwd, "loaded.txt"), "utf8").split("\n");
  const distinct = (pattern, from) => [...new Set(from.flatMap((url) => pattern.exec(url)?.[1] ?? []))].sort();
  const ours = urls.filter((url) => !url.includes("/node_modules/"));
  return {
    packages: distinct(/.*\/node_modules\/([^/]+)/, urls),
    folders: distinct(/.*\/dist\/(\w+)\//, ours),
    files: distinct(/.*\/dist\/(.*)\.js$/, ours),
  };
}

const program = (text) => ["--input-type=module", "--eval", text];

test("importing the SDK and declaring a record loads no engine, driver or Arrow", async () => {
  const text = 'const sdk = await import("triggerware-ts"); sdk.defineRecord({ n: sdk.field.int8() });';
  expect(await loadedBy(program(text))).toMatchObject({
    folders: ["client", "protocol", "util"],
    packages: ["fastest-levenshtein", "lossless-json"],
  });
});

test("nor does importing the kit", async () => {
  expect(await loadedBy(program('await import("triggerware-ts/connector");'))).toMatchObject({
    folders: ["connectors", "plan", "protocol", "util"],
    packages: ["fastest-levenshtein"],
  });
});

const ON_FIRST_USE = [
  ...["pg", "mysql2", "libsql", "kysely", "apache-arrow", "@e965", "iconv-lite"],
  ...["chevrotain", "node-sql-parser", "sorted-btree", "croner", "luxon", "import-meta-resolve", "string-width"],
  ...["prom-client", "bullmq", "ioredis", "@kubernetes"],
];

async function loadedByServing(flags, use = async (_address) => {}) {
  const { packages, files } = await loadedBy(
    [COMMAND, "serve", "--port=0", "--log-level=error", ...flags],
    async (run) => {
      await use((await run.printed(/^listening on (.*)\n/))[1]);
      return run.stop();
    },
  );
  expect(packages).toContain("@duckdb");
  return { files, packages: packages.filter((name) => ON_FIRST_USE.includes(name)) };
}

test("a server that has answered SQL and its status has loaded no driver, parser, store, queue or connector", async () => {
  const { packages, files } = await loadedByServing([], async (address) => {
    await using client = await TriggerwareClient.connectTcp("127.0.0.1", Number(address.split(":")[1]));
    expect(await (await client.executeQuery("SELECT 42")).toArray()).toEqual([[42]]);
    await client.serverStatus();
  });
  expect(packages).toEqual([]);
  expect(files).toContain("connectors/postgres/settings");
  const unused =
    /^(client|fol|sql\/dialects|live\/incremental|workers\/\w+)\/|^store\/store$|^connectors\/\w+\/(source|open)$/;
  expect(files.filter((file) => unused.test(file))).toEqual([]);
});

test("a port for metrics and a data directory load what they need, and no more", async () => {
  const { packages } = await loadedByServing(["--http-port=0", "--data-dir=data"]);
  expect(packages).toEqual(["kysely", "libsql", "prom-client"]);
});

test("a command that asks a server loads no engine, and no other command", async () => {
  await using server = await startTestServer();
  const { folders, packages, files } = await loadedBy([
    COMMAND,
    "query",
    "SELECT 1",
    `--connect=127.0.0.1:${server.port}`,
  ]);
  expect(folders.filter((folder) => ["duckdb", "engine", "live", "sql", "store"].includes(folder))).toEqual([]);
  expect(packages.filter((name) => ["@duckdb", "zod", "pino", "jayson"].includes(name))).toEqual([]);
  expect(files.filter((file) => /^cli\/(query|watch|serve|pipeline)$/.test(file))).toEqual(["cli/query"]);
});
