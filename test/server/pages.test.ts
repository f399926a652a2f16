import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { TriggerwareClient } from "../../src/client/index.js";
import { SERVER_SETTINGS } from "../../src/server/config/settings.js";
import { startServer } from "../../src/server/index.js";
import { appFolder, STOCK, start } from "../cli/support.js";
import { blocksOf, compile, read } from "../docs/support.js";
import { manualClock } from "../support/clock.js";
import { startTestServer } from "../support/server.js";
import { openWire, until } from "../support/wire.js";

test("the conversation of the protocol page is what the server says, byte for byte", async () => {
  await using server = await startTestServer({ clock: manualClock() });
  using wire = await openWire(server);
  const { version } = JSON.parse(read("package.json"));
  const shown = [];
  for (const [, side, text] of blocksOf("docs/reference/protocol.md", "jsonrpc")[0].matchAll(/^([<>]) (.*)$/gm)) {
    if (side === ">") wire.socket.write(text);
    else shown.push(text.replace(/"version":"[^"]*"/, `"version":"${version}"`));
    await until(() => wire.received.length >= shown.length);
  }
  expect(wire.text()).toBe(`${shown.join("\n")}\n`);
});

test("every method of the protocol page is served", async () => {
  await using server = await startTestServer();
  using wire = await openWire(server, "native");
  const [section] = /^## Methods.*?^## /ms.exec(read("docs/reference/protocol.md"));
  const methods = [...section.matchAll(/^\| (`.*?) +\|/gm)].flatMap(([, cell]) => cell.match(/[\w-]+/g));
  expect(methods).toContain("runtime");
  for (const method of methods) expect((await wire.request(method)).error?.code, method).not.toBe(-32601);
});

test("the configuration page lists each setting with its option", () => {
  const listed = [...read("docs/reference/configuration.md").matchAll(/^\| `--([\w-]+)` +\| `(\w+)`/gm)];
  expect(listed.map(([, name, option]) => [option, name])).toEqual(
    Object.entries(SERVER_SETTINGS).map(([option, { name }]) => [option, name]),
  );
});

test("its configuration file starts a server", async () => {
  const [toml] = blocksOf("docs/reference/configuration.md", "toml");
  const dir = appFolder({ "triggerware.toml": toml, "exports/stock.csv": STOCK });
  mkdirSync(join(dir, "state"));
  vi.stubEnv("STATE_DIRECTORY", join(dir, "state"));
  onTestFinished(() => void vi.unstubAllEnvs());
  await using server = await startServer({ config: join(dir, "triggerware.toml"), port: 0 });
  await using client = await TriggerwareClient.connectTcp(server.host, server.port);
  expect(await (await client.executeQuery("SELECT sum(units) FROM warehouse.stock")).toArray()).toEqual([[43]]);
  expect(readdirSync(join(dir, "state/engine"))).toEqual(
    expect.arrayContaining(["store.sqlite", expect.stringMatching(/^work-/)]),
  );
});

test("its program runs on the built package, and ends by itself", async () => {
  const program = await compile(blocksOf("docs/reference/configuration.md", "ts")[0]);
  expect(await start(process.execPath, [program]).ended).toEqual({ code: 0, stdout: "[[42]]\n", stderr: "" });
});
