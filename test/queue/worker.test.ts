import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Redis } from "ioredis";
import { expect, onTestFinished, test } from "vitest";
import { appFolder, CHECKOUT, start, triggerware } from "../cli/support.js";
import { describePostgres } from "../support/databases.js";
import { freePort, startRedis } from "../support/own-servers.mjs";
import { startWorker } from "../support/queue-workers.mjs";
import { startTestServer } from "../support/server.js";
import { follow, kept, stockDatabase, until } from "./support.js";

/** The command of a copy of this package, with another version or without one of its dependencies. */
function copyOfCommand({ version, without }: { version?: string; without?: string }): string {
  const dir = appFolder();
  for (const name of ["bin", "dist"]) cpSync(join(CHECKOUT, name), join(dir, name), { recursive: true });
  const manifest = JSON.parse(readFileSync(join(CHECKOUT, "package.json"), "utf8"));
  writeFileSync(join(dir, "package.json"), JSON.stringify({ ...manifest, version: version ?? manifest.version }));
  mkdirSync(join(dir, "node_modules"), { recursive: true });
  for (const name of readdirSync(join(CHECKOUT, "node_modules")).filter((name) => name !== without)) {
    symlinkSync(join(CHECKOUT, "node_modules", name), join(dir, "node_modules", name));
  }
  return join(dir, "bin/triggerware.cjs");
}

describePostgres("triggerware worker", () => {
  test("it polls with nothing secret in the queue, and finishes its task after SIGTERM", async () => {
    const database = await stockDatabase();
    await database.exec(
      `CREATE VIEW guarded AS SELECT sku, units FROM stock WHERE pg_advisory_xact_lock_shared(7) IS NOT NULL`,
    );
    const redis = kept(await startRedis());
    const client = new Redis(redis.url);
    const monitor = await client.monitor();
    onTestFinished(() => [client, monitor].forEach((it) => void it.disconnect()));
    let traffic = "";
    monitor.on("monitor", (_, words) => {
      traffic += `${words.join(" ")}\n`;
    });

    const shared = { store: database.url, queue: redis.url };
    const storeKey = "a-key-for-the-store-0123";
    const port = await freePort();
    // A server's file, whose token a worker has no use for.
    const file = { ...shared, "store-key": storeKey, token: "$" + "{NOT_SET}", "http-port": 1 };
    const worker = kept(await startWorker(file, { slots: 3, args: ["--name", "w1", "--http-port", String(port)] }));
    const server = kept(await startTestServer({ ...shared, storeKey, scheduler: "queue" }));
    await server.client.activateConnector("shop", { ...database.settings, password: "hunter2-source" });
    await database.exec("SELECT pg_advisory_lock(7)");
    const deltas = await follow(server.client, "SELECT sku, units FROM guarded WHERE sku <> 'classified'");
    const page = (path: string) => fetch(`http://127.0.0.1:${port}${path}`);
    expect(await (await page("/metrics")).text()).toMatch(/^triggerware_worker_slots 3$/m);
    expect((await page("/readyz")).status).toBe(200);

    const blocked =
      "SELECT 1 FROM pg_locks l JOIN pg_database d ON d.oid = l.database WHERE NOT granted AND datname = current_database()";
    await until(async () => (await database.query(blocked)).length > 0);
    const ended = worker.stop("SIGTERM");
    await until(async () => (await page("/readyz")).status === 503);
    expect(deltas).toEqual([]);
    await database.exec("SELECT pg_advisory_unlock(7)");
    expect(await ended).toBe(0);
    await until(() => deltas.length === 1 && traffic.includes('"last":true'));
    expect(deltas).toEqual([{ added: [["walnut-bolt", 40]], deleted: [] }]);

    expect(traffic).toMatch(/"jobs":.*"answers":/s);
    for (const text of ["hunter2", storeKey, "postgres://", "classified", "guarded", "walnut"]) {
      expect(traffic).not.toContain(text);
    }
  });

  test("it and a server of another release refuse each other, and both say why", async () => {
    const { url: store } = await stockDatabase();
    const storeKey = "a-key-for-the-store-0123";
    const command = copyOfCommand({ version: "99.0.0" });
    const worker = kept(await startWorker({ store, "store-key": storeKey }, { command }));
    const server = triggerware(["serve", "--port=0", "--scheduler=queue", "--store", store, "--store-key", storeKey]);
    await server.printed("a worker of another version is not used: it runs release 99.0.0", "stderr");
    await until(() => /a server of another version is not used: .* this process runs 99\.0\.0/.test(worker.printed()));

    const other = kept(await startTestServer({ store, storeKey, scheduler: "queue" }));
    expect((await other.client.serverStatus()).scheduler.nodes).toBe(0);
  });

  test("it says what it lacks", async () => {
    const command = copyOfCommand({ without: "bullmq" });
    const { url } = await stockDatabase();
    const [noPackage, noStore, noSlots] = await Promise.all([
      start(process.execPath, [command, "worker", "--store", url]).ended,
      triggerware(["worker"]).ended,
      triggerware(["worker", "--slots", "0"]).ended,
    ]);
    expect(noPackage).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('needs the package bullmq: npm install "bullmq@'),
    });
    expect(noStore).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("a worker needs the store of its servers"),
    });
    expect(noSlots).toMatchObject({ code: 2, stderr: expect.stringContaining("a whole number from 1 to 10000") });
  });
});
