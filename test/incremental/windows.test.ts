import { beforeAll, describe, expect, test } from "vitest";
import { randomFrom } from "../planner/random.js";
import { added, deleted, testEngine } from "./support.js";

const engine = testEngine();
const SECOND = 1_000_000;
const closing = { watermarkColumn: ({ table }) => (table.name === "sensors" ? undefined : "ts") };
const reading = (seconds: number, value = 1, sensor = "a") => [sensor, seconds * SECOND, value];
const at = (seconds: number) => ({ readings: seconds * SECOND });
const TUMBLE = "TUMBLE(readings, ts, INTERVAL '10 seconds')";
const HOP = "HOP(readings, ts, INTERVAL 5 SECOND, INTERVAL 10 SECOND)";
const sums = (windows: string) => `SELECT second(window_start), sum(v) FROM ${windows} GROUP BY window_start`;
let tables = {};

beforeAll(async () => {
  tables = await engine.declare({
    readings: { columns: { sensor: "VARCHAR", ts: "TIMESTAMP", v: "INTEGER" } },
    alarms: { columns: { sensor: "VARCHAR", ts: "TIMESTAMP WITH TIME ZONE", v: "INTEGER" } },
    sensors: { columns: { sensor: "VARCHAR", room: "VARCHAR" } },
  });
});

describe("in a one-off query", () => {
  const instant = (time: string) => `"1970-01-01T00:00:${time}Z"`;
  beforeAll(() => {
    tables.readings.rows = [reading(10), reading(19.5, 2), ["a", null, 4]];
  });

  test("TUMBLE adds the window that holds each row's time", async () => {
    expect(await engine.run(`SELECT * FROM ${TUMBLE} WHERE readings.v = 2`)).toEqual([
      `["a",${instant("19.5")},2,${instant("10")},${instant("20")}]`,
    ]);
  });

  test("HOP repeats a row for each of its windows", async () => {
    expect(await engine.run(`${sums(`${HOP} h`)} ORDER BY 1`)).toEqual(["[5,1]", "[10,3]", "[15,2]"]);
  });

  test("the table can be a subquery, a CTE or other windows, and the size can be in months", async () => {
    const query = `WITH tens AS (SELECT window_end, sum(v) AS v FROM tumble((FROM files.readings), ts, '10 s') GROUP BY ALL)
      SELECT window_start::DATE, window_end::DATE, v FROM Tumble(tens, window_end, INTERVAL 1 MONTH) AS months`;
    expect(await engine.run(query)).toEqual(['["1970-01-01","1970-02-01",3]']);
  });

  test("a CTE or an alias can still be called hop", async () => {
    const query = "WITH a AS (SELECT 1), hop(x, y) AS (SELECT 2, 3) SELECT * FROM hop, (SELECT 4) tumble(z)";
    expect(await engine.run(query)).toEqual(["[2,3,4]"]);
  });

  test("a mistake is named where it stands", async () => {
    await expect(engine.run("SELECT * FROM HOP(readings, ts, INTERVAL 1 DAY)")).rejects.toThrow(
      /HOP takes .*column 15/,
    );
    await expect(engine.run("SELECT * FROM TUMBLE(readings, tz, INTERVAL 1 DAY)")).rejects.toThrow(/tz.*column 32/s);
    await expect(engine.run("SELECT * FROM TUMBLE(readings, v, INTERVAL 1 DAY)")).rejects.toThrow(/TIMESTAMP/);
    await expect(engine.run("SELECT * FROM HOP(readings, ts, INTERVAL 0 DAY, INTERVAL 1 DAY)")).rejects.toThrow();
  });
});

test("a window follows its rows until the watermark closes it, and is then final and forgotten", async () => {
  const view = await engine.maintain(sums(TUMBLE), closing);
  expect(view.dataflow.window).toEqual({ tables: [0], column: "ts", size: 10 * SECOND });
  expect(view.apply({ readings: added(reading(1), reading(2)) }, at(9.999999))).toEqual(["+[0,2]"]);
  expect(view.apply({ readings: added(reading(3), reading(10)) }, at(10))).toEqual(["+[0,3]", "+[10,1]", "-[0,2]"]);
  expect(view.apply({ readings: [...added(reading(9), reading(9)), ...deleted(reading(1))] }, at(5))).toEqual([]);
  expect(view.dataflow.dropped).toBe(2);
  expect(view.dataflow.bytes).toBeGreaterThan(0);
  expect(view.apply({}, at(20))).toEqual([]);
  expect(view.dataflow.bytes).toBe(0);
});

test("a row that is late for one hopping window still counts in the next", async () => {
  const view = await engine.maintain(sums(HOP), { ...closing, emitOnClose: true });
  expect(view.apply({ readings: added(reading(7)) }, at(10))).toEqual(["+[0,1]"]);
  expect(view.apply({ readings: added(reading(8, 2), reading(4, 4)) }, at(15))).toEqual(["+[5,3]"]);
  expect(view.dataflow.dropped).toBe(1);
});

test("many rows can be loaded into hopping windows, and no expression sees a group before it is whole", async () => {
  const view = await engine.maintain(`SELECT second(window_start), sqrt(sum(v)) FROM ${HOP} GROUP BY window_start`, {
    ...closing,
    maxRows: 100,
  });
  const rows = Array.from({ length: 999 }, () => reading(7, -1));
  expect(view.apply({ readings: added(...rows, reading(7, 1003)) })).toEqual(["+[0,2.0]", "+[5,2.0]"]);
});

test("a join under the grouping forgets closed windows too", async () => {
  const query = `SELECT room, count(*) FROM ${TUMBLE} JOIN sensors USING (sensor) GROUP BY room, window_end`;
  const view = await engine.maintain(query, closing);
  view.apply({ sensors: added(["a", "hall"]) });
  const idle = view.dataflow.bytes;
  expect(view.apply({ readings: added(reading(1), reading(11), reading(12)) }, at(10))).toEqual([
    '+["hall",1]',
    '+["hall",2]',
  ]);
  const moved = { sensors: [...deleted(["a", "hall"]), ...added(["a", "shed"])] };
  expect(view.apply(moved, at(20))).toEqual(['+["shed",2]', '-["hall",2]']);
  expect(view.dataflow.bytes).toBe(idle);
});

test("windows that are joined close by the slower watermark", async () => {
  const query = `SELECT count(a.v) FROM ${TUMBLE} r LEFT JOIN TUMBLE(alarms, ts, INTERVAL 10 SECOND) a
    ON a.window_start = r.window_start AND a.sensor = r.sensor GROUP BY r.window_start`;
  const view = await engine.maintain(query, { ...closing, emitOnClose: true });
  expect(view.apply({ readings: added(reading(1)) }, at(30))).toEqual([]);
  expect(view.apply({ alarms: added(reading(2)) }, { alarms: 10 * SECOND })).toEqual(["+[1]"]);
  expect(view.dataflow.bytes).toBe(0);
});

test("windows stay open with no watermark, or with more than a filter after their grouping", async () => {
  const top = `${sums(TUMBLE)} ORDER BY 2 DESC LIMIT 1`;
  for (const view of [await engine.maintain(sums(TUMBLE)), await engine.maintain(top, closing)]) {
    view.apply({}, at(60));
    expect(view.apply({ readings: added(reading(1)) })).toEqual(["+[0,1]"]);
  }
  expect((await engine.maintain(top, { ...closing, emitOnClose: true })).reason).toContain("a second stream");
});

test.each([
  ["readings", TUMBLE],
  ["readings", "HOP(readings, ts, INTERVAL 3 SECOND, INTERVAL 7 SECOND)"],
  ["readings", "HOP((FROM readings WHERE v > 1), ts, INTERVAL 7 SECOND, INTERVAL 3 SECOND)"],
  ["alarms", "HOP(alarms, ts, INTERVAL 2 SECOND, INTERVAL 6 SECOND)"],
])("with no late rows, the closed windows of %s are what DuckDB finds: %s", async (name, windows) => {
  const random = randomFrom(1);
  const query = `SELECT window_start, window_end, sensor, max(v), count(*) FROM ${windows}
    WHERE v <> 5 GROUP BY ALL HAVING count(*) > 1`;
  const [following, onClose] = [
    await engine.maintain(query, closing),
    await engine.maintain(query, { ...closing, emitOnClose: true }),
  ];
  tables[name].rows = [];
  for (let now = -30; now < 30; now += 4) {
    const rows = random.some(2, 12, () =>
      reading(now + random.int(0, 18) / 2, random.int(0, 9), random.pick(["a", "b"])),
    );
    tables[name].rows.push(...rows);
    for (const view of [following, onClose]) view.apply({ [name]: added(...rows) }, { [name]: (now + 4) * SECOND });
  }
  const expected = await following.fresh();
  expect(expected.length).toBeGreaterThan(5);
  expect(following.rows()).toEqual(expected);
  expect(onClose.rows()).toEqual(expected.filter((row) => Date.parse(JSON.parse(row)[1]) <= 30_000));
});
