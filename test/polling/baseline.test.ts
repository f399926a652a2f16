// A watch's caller may drop a poll's changes, stop a poll, or put a stored baseline in the place of its own.
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Engine } from "../../src/engine/engine.js";
import { createWatcher } from "../../src/polling/watcher.js";
import { NEVER } from "../../src/util/abort.js";
import { randomFrom } from "../planner/random.js";
import { createPostgres, describePostgres } from "../support/databases.js";

describePostgres("a watch that keeps a copy", () => {
  test("reports each change once, whatever became of its earlier polls", async () => {
    await using database = await createPostgres();
    await database.exec(`CREATE TABLE items (id int PRIMARY KEY, v int);
      INSERT INTO items SELECT n, 0 FROM generate_series(1, 6000) n; ANALYZE items`);
    const dataDir = await mkdtemp(join(tmpdir(), "triggerware-test-"));
    const warnings: string[] = [];
    const connectors = { db: database.settings };
    const warn = (message: string) => warnings.push(message);
    const settings = { dataDir, filesRoots: [], hiddenPaths: [], connectors, kinds: [], warn };
    const engine = await Engine.open({ ...settings, watcher: (deps) => createWatcher(deps, { warn }) });
    onTestFinished(() => engine.close().then(() => rm(dataDir, { recursive: true })));
    const query = { query: "SELECT id, v FROM items WHERE v >= 0", language: "sql" } as const;
    const watch = (await (await engine.prepare(query, { use: "watched" }, NEVER)).bind([], NEVER)).watch();

    const random = randomFrom(7);
    let known = new Set<string>();
    const saved: Set<string>[] = [];
    async function poll(commit: boolean, signal = NEVER) {
      const changes = await watch.poll(signal);
      const rows = new Set(known);
      for await (const { added, deleted } of changes.parts(NEVER)) {
        expect(deleted.filter((row) => !rows.delete(row))).toEqual([]);
        expect(added.filter((row) => rows.size === rows.add(row).size)).toEqual([]);
      }
      const truth = (await database.query(query.query)).map((row) => JSON.stringify(row));
      expect([rows.size, truth.filter((row) => !rows.has(row))]).toEqual([truth.length, []]);
      if (commit) {
        changes.commit();
        saved.push(rows);
        known = rows;
      }
      await changes.close();
    }
    async function restore() {
      known = random.pick(saved);
      const counted = async function* () {
        yield [...known].map((row) => [row, 1] as const);
      };
      await watch.restore(counted(), NEVER);
    }
    const interrupt = () =>
      poll(false, AbortSignal.timeout(random.int(1, 40))).catch((error) => expect(error.name).toBe("TimeoutError"));

    for (const _ of [1, 2]) await poll(true);
    for (let round = 0; round < 40; round++) {
      const from = random.int(1, 6000);
      const change = `UPDATE items SET v = ${random.int(-1, 5)} WHERE id BETWEEN ${from} AND ${from + random.int(0, 400)}`;
      if (random.chance(0.7)) await database.exec(change);
      await random.oneOf([6, () => poll(true)], [2, () => poll(false)], [2, interrupt], [1, restore]);
    }
    await poll(true);
    await watch.close();
    expect(warnings).toEqual([]);
  });
});
