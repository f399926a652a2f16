import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { appFolder, CHECKOUT, lines, STOCK, serve, start } from "../cli/support.js";
import { replaceFile } from "../sdk/support.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startTestServer } from "../support/server.js";
import { blocksOf, compile, openShell, read } from "./support.js";

/** Runs a page's TypeScript as one program, which has to print what the comments of its `console.log` lines say. */
async function runPage(page, env = {}, options = {}) {
  await using server = await startTestServer(options);
  writeFileSync(join(server.dir, "stock.csv"), STOCK);
  const source = blocksOf(page, "ts").join("\n").replaceAll("5221", server.port);
  const { code, stdout, stderr } = await start(process.execPath, [await compile(source)], { env }).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  const promised = [...source.matchAll(/console\.log\(.*; \/\/ (?!\[")(.*)/g)].map((match) => match[1]);
  expect(promised).not.toEqual([]);
  expect(stdout.split("\n")).toEqual(expect.arrayContaining(promised));
  return stdout;
}

test.each(["connectors/connectors", "connectors/connector-kit", "records"])(
  "the examples of docs/reference/%s.md compile and run",
  async (page) => {
    await runPage(`docs/reference/${page}.md`);
  },
);

test("the examples of docs/reference/live-sdk.md compile and run", async () => {
  await runPage("docs/reference/live-sdk.md");
});

test("the examples of docs/reference/triggers.md compile and run", async () => {
  await runPage("docs/reference/triggers.md", {}, { dataDir: appFolder() });
});

test.each(["README.md", "docs/reference/cli.md"])("typing the commands of %s prints what it shows", async (page) => {
  const shell = openShell();
  await shell.play(blocksOf(page, "console")[0]);
  await shell.expectNothingElse();
});

test("the demo that the README starts with prints its alerts, and ends", async () => {
  expect(blocksOf("README.md", "sh")[0]).toMatch(/^npm run demo\b/);
  // Its first step is the build, which has been done for the tests.
  const demo = JSON.parse(read("package.json")).scripts.demo.split(" && ").at(-1);
  const { code, stdout, stderr } = await start("sh", ["-c", demo], { cwd: CHECKOUT }).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout.match(/(ALERT|CLEARED).*/g)).toEqual([
    "ALERT order 2 of Globex: 22 nuts short",
    "ALERT order 3 of Initech: 20 bolts short",
    "CLEARED order 2 of Globex",
  ]);
});

describePostgres("against PostgreSQL", () => {
  test("the README's program reports a change in the database, and one in the file", async () => {
    await using shop = await createPostgres();
    await shop.exec("CREATE TABLE orders AS SELECT 1 AS id, 'nut'::text AS sku, 5 AS wanted");
    const cwd = appFolder({ "stock.csv": STOCK });
    const { port } = await serve([], { cwd });
    writeFileSync(join(cwd, "app.mjs"), blocksOf("README.md", "js")[0].replace("5221", port));
    const app = start(process.execPath, ["app.mjs"], { cwd, env: { SHOP_URL: shop.url } });

    const alerts = ["order 1 is short of nut", "order 2 is short of bolt", "order 1 is no longer short"];
    await app.printed(alerts[0]);
    await shop.exec("INSERT INTO orders VALUES (2, 'bolt', 41)");
    await app.printed(alerts[1]);
    replaceFile(join(cwd, "stock.csv"), STOCK.replace("nut,3", "nut,9"));
    await app.printed(alerts[2]);
    expect(await app.stop()).toMatchObject({ stdout: lines(...alerts), stderr: "" });
  });

  test("the examples of docs/reference/sdk.md compile and run", async () => {
    await using desk = await createPostgres();
    for (const table of [
      `people AS SELECT * FROM (VALUES ('A', 1), ('B', 2), ('C', 3), ('D', 4), ('Grace', 85), ('Ada', 36)) t(name, age)`,
      "users AS SELECT 'ada'::text AS login",
      "inflation AS SELECT 1980 AS year1, 1990 AS year2, 1.59 AS factor",
      "open_tickets AS SELECT * FROM (VALUES (1, 50), (2, 80)) t(id, age_hours)",
    ]) {
      await desk.exec(`CREATE TABLE ${table}`);
    }
    const printed = await runPage("docs/reference/sdk.md", { DESK_URL: desk.url });
    expect(printed).toBe(lines("[ 'Ada', 36 ]", "Grace 85", "Grace", "escalate ticket 2", "people"));
  });
});
