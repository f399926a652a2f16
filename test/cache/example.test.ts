import { expect, test } from "vitest";
import { CHECKOUT, start } from "../cli/support.js";
import { blocksOf, compile } from "../docs/support.js";
import { createPostgres, describePostgres } from "../support/databases.js";
import { startTestServer } from "../support/server.js";
import { SHOP } from "./support.js";

describePostgres("on PostgreSQL", () => {
  test("the orders-and-customers example prints each total, and leaves nothing in the database", async () => {
    await using database = await createPostgres();
    const example = start(process.execPath, ["examples/orders-cache.mjs", database.url], { cwd: CHECKOUT });
    const { code, stdout, stderr } = await example.ended;
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout.match(/(?<=^ {2}).*/gm)).toEqual([
      "Acme 150.50 (2), Globex 99.99 (1)",
      "Globex 299.99 (2), Acme 150.50 (2)",
      "Globex 299.99 (2), Acme Ltd 150.50 (2)",
      "Acme Ltd 150.50 (2), Globex 99.99 (1)",
      "Acme Ltd 150.50 (2), Globex 99.99 (1)",
      "Globex 99.99 (1), Acme Ltd 30.50 (2)",
    ]);
    expect(stdout).toMatch(/orders holds 3 rows\n.*customers holds 2 rows\nThe cache takes about \d+ bytes\n$/);
    expect(await database.query("SELECT nspname FROM pg_namespace WHERE nspname LIKE 'orders%'")).toEqual([]);
  });

  test("the examples of the pages on caches and subscriptions compile and run", async () => {
    await using database = await createPostgres();
    await using server = await startTestServer();
    await database.exec(SHOP);
    const source = ["cache", "subscriptions"].flatMap((page) => blocksOf(`docs/reference/${page}.md`, "ts")).join("\n");
    const program = await compile(source.replaceAll("5221", server.port));
    expect(await start(process.execPath, [program], { env: { SHOP_URL: database.url } }).ended).toEqual({
      code: 0,
      stdout: "[ [ 'Ann', 30 ], [ 'Bo', 5 ] ]\n[ [ 'Bo', 105 ], [ 'Ann', 30 ] ]\norder 4 went from open to paid\n",
      stderr: "",
    });
  });
});
