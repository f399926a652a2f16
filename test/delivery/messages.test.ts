import fc from "fast-check";
import { expect, test } from "vitest";
import { changesOf } from "../../src/feed/consumers/webhook/changes.js";
import { isAllowed, parseHostRule } from "../../src/feed/consumers/webhook/hosts.js";
import { messagesOf } from "../../src/feed/consumers/webhook/messages.js";
import { splitArray } from "../../src/protocol/json.js";
import { settingsFromCommand } from "../../src/server/config/settings.js";

const SEEDED = { seed: 6, numRuns: 100 };

async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

const texts = (rows) => rows.map((row) => JSON.stringify(row));
const reading = (deleted, added) => () => [
  { deleted: texts(deleted), added: [] },
  { deleted: [], added: texts(added) },
];

test("a row's text splits into its values", () => {
  const property = fc.property(fc.array(fc.jsonValue({ stringUnit: "binary-ascii" }), { minLength: 1 }), (row) => {
    expect(splitArray(JSON.stringify(row))).toEqual(texts(row));
  });
  fc.assert(property, SEEDED);
});

test("updates are the keys that are deleted once and added once, however little memory there is", async () => {
  const rows = fc.array(fc.tuple(fc.nat(9), fc.nat(15)), { maxLength: 20 });
  const property = fc.asyncProperty(rows, rows, fc.constantFrom(0, 500, 1e6), async (deleted, added, memory) => {
    const changes = (await all(changesOf(reading(deleted, added), [1], memory))).flat();
    expect(changes.flatMap(({ before }) => before ?? []).sort()).toEqual(texts(deleted).sort());
    expect(changes.flatMap(({ after }) => after ?? []).sort()).toEqual(texts(added).sort());
    const once = (side, key) => side.filter((row) => row[1] === key).length === 1;
    const keys = deleted.map((row) => row[1]).filter((key) => once(deleted, key) && once(added, key));
    const updates = changes.filter(({ op }) => op === "update");
    const paired = updates.map(({ before, after }) => [JSON.parse(before)[1], JSON.parse(after)[1]]);
    expect(paired.sort()).toEqual(keys.map((key) => [key, key]).sort());
  });
  await fc.assert(property, SEEDED);
});

const DELTA = { type: "t", name: "n", id: "i", seq: 1, time: new Date(0), initial: false, columns: ["s"], key: [] };

test("a body is limited in bytes, and a row above the limit goes alone", async () => {
  const rows = [10, 200, 200, 2000, 10].map((length) => ["€".repeat(length)]);
  const messages = await all(messagesOf({ ...DELTA, read: reading([], rows) }, 1000));
  const lengths = messages.map(({ body }) => JSON.parse(body).data.added.map(({ s }) => s.length));
  expect(lengths).toEqual([[10, 200], [200], [2000], [10]]);
});

test("an id never names two bodies when the settings that cut a delta change", async () => {
  const read = reading([], new Array(50).fill(["x".repeat(50)]));
  const cuts = [messagesOf({ ...DELTA, read }, 1000), messagesOf({ ...DELTA, read }, 2000)];
  cuts.push(messagesOf({ ...DELTA, read, key: [0] }, 1000), messagesOf({ ...DELTA, read }, 64_000));
  const ids = (await Promise.all(cuts.map(all))).flat().map(({ id }) => id);
  expect(new Set(ids).size).toBe(ids.length);
});

test("an empty delta is one message", async () => {
  const messages = await all(messagesOf({ ...DELTA, read: () => [] }, 1000));
  expect(messages.map(({ body }) => JSON.parse(body).data)).toMatchObject([{ more: false, added: [], deleted: [] }]);
});

test.each([
  ["localhost", "https://LOCALHOST.:8443/a", true],
  ["localhost", "http://a.localhost/", false],
  ["a.localhost", "http://aa.localhost/", false],
  ["a.localhost", "http://a.localhost.b.localhost/", false],
  ["*.a.localhost", "http://x.y.a.localhost/", true],
  ["*.a.localhost", "http://a.localhost/", false],
  ["*.a.localhost", "http://xa.localhost/", false],
  ["localhost:443", "https://localhost/", true],
  ["localhost:443", "http://localhost/", false],
  ["localhost:80", "http://localhost:8080/", false],
  ["Bücher.localhost", "http://xn--bcher-kva.localhost/", true],
  ["127.0.0.1", "http://127.1/", true],
  ["127.0.0.1", "http://127.0.0.10/", false],
  ["[0::1]:81", "http://[::1]:81/", true],
])("the rule %s judges %s as %s", (rule, url, allowed) => {
  expect(isAllowed(new URL(url), [rule])).toBe(allowed);
});

test.each([
  "",
  "*",
  "*.",
  "*.0.0.1",
  "http://localhost",
  "localhost/a",
  "a@localhost",
  "localhost:0",
  "localhost:65536",
])("%j is no rule", (rule) => expect(parseHostRule(rule)).toBeUndefined());

test("the variable of allowed hosts is separated by commas, since ports have colons", () => {
  const settings = settingsFromCommand({}, { TRIGGERWARE_WEBHOOK_HOST: "localhost:81, [::1]" });
  expect(settings.webhookHosts).toEqual(["localhost:81", "[::1]"]);
  expect(() => settingsFromCommand({ "webhook-host": ["http://localhost"] }, {})).toThrow("--webhook-host must be");
});
