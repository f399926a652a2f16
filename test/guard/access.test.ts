import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { withClient } from "../../src/cli/target.js";
import { ConnectionException, ErrorCode, TriggerwareClient } from "../../src/client/index.js";
import { endpointOf } from "../../src/server/endpoint.js";
import { startServer } from "../../src/server/index.js";
import { Gate } from "../../src/server/rpc/gate.js";
import { appFolder, STOCK, serve, triggerware } from "../cli/support.js";
import { openWire, requestText, until } from "../support/wire.js";
import { makeCertificate } from "./certificate.js";

const TOKENS = { token: "full-test-token", readOnlyToken: "read-only-test-token" };
const STOCK_FILE = { type: "files", path: "stock.csv" };

async function start(options, dir = appFolder({ "stock.csv": STOCK })) {
  const server = await startServer({ port: 0, filesRoots: [dir], ...options });
  onTestFinished(() => server.close());
  return server;
}

async function clientOf({ host, port }, options?) {
  const client = await TriggerwareClient.connectTcp(host, port, options);
  onTestFinished(() => client.close());
  return client;
}

const rows = async (client, query) => (await client.executeQuery(query)).toArray();

describe("a token", () => {
  test("admits the SDK; a wrong or missing one is refused, and never repeated", async () => {
    const server = await start(TOKENS);
    expect(await rows(await clientOf(server, { token: TOKENS.token }), "SELECT 1")).toEqual([[1]]);
    for (const token of [undefined, "", "full-test-toke", "full-test-token ", "FULL-TEST-TOKEN"]) {
      const error = await clientOf(server, { token }).catch((error) => error);
      expect(error).toBeInstanceOf(ConnectionException);
      expect(error.code).toBe(ErrorCode.unauthorized);
      expect(error.message).toMatch(token === undefined ? /: this server needs a token$/ : /: the token is wrong$/);
    }
  });

  test("is needed before any other method, also as a notification or in a batch", async () => {
    const server = await start(TOKENS);
    using wire = await openWire(server);
    const activation = { name: "f", "json-data": STOCK_FILE };
    wire.socket.write(requestText(undefined, "activate-connector", activation));
    wire.socket.write(`[${requestText(undefined, "activate-connector", activation)}]`);
    for (const method of ["activate-connector", "noop", "runtime", "no-such-method"]) {
      expect((await wire.request(method, activation)).error.code).toBe(ErrorCode.unauthorized);
    }
    wire.socket.write(requestText(90, "hello", { token: "x".repeat(200_000) }));
    expect((await wire.reply(90)).error.code).toBe(ErrorCode.limit);
    // A client need not wait for the reply to hello, even with a long request.
    wire.send("hello", [1, TOKENS.token]);
    expect(await wire.call("list-active-connectors", ["x".repeat(1_000_000)])).toEqual([]);
  });

  test.each(["wrong", null, [TOKENS.token], true])("gets one try: %j ends the connection", async (token) => {
    using wire = await openWire(await start(TOKENS));
    const tries = [token, TOKENS.token].map((token, id) => requestText(id, "hello", { token }));
    wire.socket.write(`[${tries},${requestText(2, "noop", [])}]`);
    await wire.closed;
    expect(wire.received[0].message.map(({ error }) => error.code)).toEqual(Array(3).fill(ErrorCode.unauthorized));
  });

  test("has to come within 10 s", async () => {
    const server = await start(TOKENS);
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => void vi.useRealTimers());
    using silent = await openWire(server);
    using known = await openWire(server);
    await known.call("hello", { token: TOKENS.token });
    vi.advanceTimersByTime(10_000);
    await silent.closed;
    expect(silent.received[0].message.error.message).toContain("none came within 10 s");
    expect(await known.call("noop")).toBeNull();
  });

  test("guards the server that a command holds for --source", async () => {
    const opened = vi.spyOn(TriggerwareClient, "connectTcp");
    onTestFinished(() => opened.mockRestore());
    const source = [join(appFolder({ "stock.csv": STOCK }), "stock.csv")];
    await withClient({ source }, new AbortController().signal, async (client) => {
      const [host, port] = opened.mock.calls[0];
      await expect(clientOf({ host, port })).rejects.toMatchObject({ code: ErrorCode.unauthorized });
      expect(await rows(client, "SELECT sum(units) FROM stock")).toEqual([[43]]);
    });
    expect.assertions(2);
  });
});

describe("the read-only token", () => {
  test("queries and watches, and changes neither connectors nor triggers", async () => {
    const server = await start({ ...TOKENS, connectors: { shop: STOCK_FILE } });
    const owner = await clientOf(server, { token: TOKENS.token });
    const query = "SELECT sku FROM stock WHERE units < 5";
    await owner.createTrigger({ name: "low", query, schedule: 60 });
    using wire = await openWire(server);
    await wire.call("hello", { token: TOKENS.readOnlyToken });
    expect((await wire.call("execute-query", [query])).batch.tuples).toEqual([["nut"]]);
    await wire.call("create-polled-query", { query, method: "p", "report-initial": "with delta" });
    expect((await wire.next("p")).delta.added).toEqual([["nut"]]);

    await wire.call("hello", { token: TOKENS.token });
    for (const [method, params] of [
      ["activate-connector", { name: "more", "json-data": STOCK_FILE }],
      ["deactivate-connector", ["shop"]],
      ["create-polled-query", { name: "new", query, method: "q" }],
      ["create-polled-query", { name: "low", method: "q" }],
      ["acknowledge", { handle: 1, seq: 1 }],
      ...["pause", "resume", "drop"].map((verb) => [`${verb}-trigger`, { name: "low" }]),
    ]) {
      expect((await wire.request(method, params)).error?.code, method).toBe(ErrorCode.forbidden);
    }
    expect(await wire.call("list-active-connectors")).toEqual(["shop"]);
    expect((await wire.call("list-triggers")).triggers).toMatchObject([{ name: "low", paused: false }]);
  });

  test("may not call a method that the server gains, until it is named", () => {
    const gate = new Gate(TOKENS);
    expect(gate.refusal("hello", { token: TOKENS.readOnlyToken }, true)).toBeUndefined();
    expect(gate.refusal("a-new-method", {}, true)?.code).toBe(ErrorCode.forbidden);
  });
});

describe("the settings of access", () => {
  test.each([
    [{ host: "0.0.0.0" }, /--token, or --allow-unauthenticated/],
    [{ host: "::", allowUnauthenticated: false }, /--token, or --allow-unauthenticated/],
    [{ readOnlyToken: "r" }, /needs token too/],
    [{ token: "same", readOnlyToken: "same" }, /must differ/],
    [{ token: "" }, /^token must be text/],
    [{ token: 123_456 }, /^token must be text.*either end$/],
    [{ tlsKey: "key.pem" }, /both tls-cert and tls-key/],
    [{ tlsKey: "no-key.pem", tlsCert: "no-cert.pem" }, /no such file/],
  ])("%j stops the start, before anything is made", async (options, message) => {
    const dataDir = join(appFolder(), "data");
    await expect(start({ ...options, dataDir })).rejects.toThrow(message);
    expect(existsSync(dataDir)).toBe(false);
  });

  // Judged without listening, so that no test opens a port beyond loopback.
  test.each([
    [{ host: "0.0.0.0", allowUnauthenticated: true }, expect.stringContaining("no token")],
    [{ host: "0.0.0.0", token: "t" }, expect.stringContaining("unencrypted")],
    ...["localhost", "::1", "::ffff:127.0.0.1"].map((host) => [{ host }, undefined]),
  ])("%j is allowed", async (settings, warning) => {
    expect((await endpointOf(settings)).warning).toEqual(warning);
  });

  test("with only-configured-connectors, a client activates those by name and nothing else", async () => {
    const connectors = { shop: { ...STOCK_FILE, active: false } };
    const client = await clientOf(await start({ onlyConfiguredConnectors: true, connectors }));
    for (const [name, settings] of [
      ["mine", STOCK_FILE],
      ["files", { path: "." }],
      ["shop", { path: "." }],
      ["shop", { type: "sqlite" }],
    ]) {
      await expect(client.activateConnector(name, settings)).rejects.toMatchObject({
        code: ErrorCode.forbidden,
        message: expect.stringContaining("only-configured-connectors"),
      });
    }
    await client.activateConnector("SHOP");
    expect(await rows(client, "SELECT count(*) FROM shop.stock")).toEqual([[2]]);
  });
});

describe("TLS", () => {
  test("serves a client that trusts the certificate, and no other", async () => {
    const dir = appFolder();
    const { ca, files } = makeCertificate(dir);
    const server = await start({ ...TOKENS, ...files }, dir);
    const open = (tls) => clientOf(server, { token: TOKENS.token, tls });
    await expect(open(true)).rejects.toThrow(/self.signed/);
    await expect(open({ ca: makeCertificate(appFolder()).ca })).rejects.toThrow(ConnectionException);
    await expect(open({ ca, servername: "other.test" })).rejects.toThrow(/does not match/);
    await expect(open(false)).rejects.toThrow(/need TLS/);
    await expect(open({ rejectUnauthorized: false })).rejects.toMatchObject({ code: ErrorCode.invalidParams });
    await expect(open({ ca: files.tlsCert })).rejects.toThrow(/not its path/);
    await expect(clientOf(await start({}), { tls: { ca } })).rejects.toThrow(/use TLS/);
    await open({ ca: readFileSync(files.tlsCert), servername: "triggerware.test" });

    const client = await open({ ca });
    expect(await rows(client, "FROM range(50000)")).toHaveLength(50_000);
    await expect(client.activateConnector("k", { type: "files", path: "key.pem" })).rejects.toThrow(/hidden/);

    const halfway = connect(server.port, server.host).on("error", () => {});
    await once(halfway, "connect");
    await rows(client, "SELECT 1");
    await server.close();
    await until(() => halfway.destroyed && client.isClosed);
  });

  test("a key of another certificate stops the start", async () => {
    const [one, other] = [appFolder(), appFolder()].map((dir) => makeCertificate(dir).files);
    await expect(start({ ...one, tlsKey: other.tlsKey })).rejects.toThrow(/mismatch/);
  });

  test("the command line has it and the token, as flags and as variables, and logs no token", async () => {
    const cwd = appFolder();
    const { tlsCert, tlsKey } = makeCertificate(cwd).files;
    const flags = ["--tls-cert", tlsCert, "--tls-key", tlsKey, "--only-configured-connectors", "--log-level", "debug"];
    const server = await serve(flags, { cwd, env: { TRIGGERWARE_TOKEN: TOKENS.token } });
    const run = (args, env?) => triggerware([...args, "--connect", server.address], { env }).ended;
    const [flagged, variables, wrong] = await Promise.all([
      run(["query", "SELECT 7 AS n", "--format", "csv", "--tls-ca", tlsCert, "--token", TOKENS.token]),
      run(["triggers", "list"], { TRIGGERWARE_TLS_CA: tlsCert, TRIGGERWARE_TOKEN: TOKENS.token }),
      run(["query", "SELECT 7", "--tls-ca", tlsCert, "--token", "another-test-token"]),
    ]);
    expect(flagged).toEqual({ code: 0, stdout: "n\n7\n", stderr: "" });
    expect(variables.code).toBe(0);
    expect(wrong).toMatchObject({ code: 3, stderr: expect.stringContaining("the token is wrong") });
    expect((await server.stop()).stderr).not.toContain("test-token");
  });
});
