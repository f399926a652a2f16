import { readFile } from "node:fs/promises";
import { connect } from "node:net";
import { join } from "node:path";
import { createServer } from "node:tls";
import { afterAll, beforeAll, expect, test } from "vitest";
import { startRedis } from "../support/own-servers.mjs";
import {
  CONNECTS,
  describeWithPrograms,
  listen,
  makeCertificates,
  outcomeOf,
  startTlsRedis,
  useQueue,
} from "./tls-servers.js";

describeWithPrograms(["redis-server"], "a Redis URL", () => {
  const started: { stop(): Promise<unknown> }[] = [];
  let words: Record<string, string | number>;
  let dir: string;

  const expand = (url: string) => url.replace(/\b[A-Z]{3,}\b/g, (word) => String(words[word] ?? word));

  beforeAll(async () => {
    const certificates = await makeCertificates();
    ({ dir } = certificates);
    const [secure, mutual] = [await startTlsRedis(dir), await startTlsRedis(dir, { wantsCertificate: true })];
    const plain = await startRedis();
    started.push(certificates, secure, mutual, plain);
    words = { DIR: dir, TLS: secure.port, MUTUAL: mutual.port, PLAIN: plain.port, SECRET: "p%40ss+word" };
  });
  afterAll(async () => {
    for (const each of started.reverse()) await each.stop();
  });

  test.each([
    ["rediss://:SECRET@localhost:TLS", /certificate.*sslrootcert/],
    ["rediss://:SECRET@localhost:TLS?ssl_cert_reqs=none", /certificate/],
    ["rediss://:SECRET@localhost:TLS?sslrootcert=DIR/ca.pem", CONNECTS],
    ["REDISS://default:p@ss+word@localhost:TLS/2?sslrootcert=DIR/ca.pem&family=4", CONNECTS],
    ["rediss://:SECRET@localhost:TLS?sslrootcert=DIR/other.pem", /certificate/],
    ["rediss://:SECRET@127.0.0.1:TLS?sslrootcert=DIR/ca.pem", /does not match 127.0.0.1/],
    ["rediss://:SECRET@127.0.0.1:TLS?sslrootcert=DIR/ca.pem&sslmode=verify-ca", CONNECTS],
    ["rediss://:SECRET@127.0.0.1:TLS?sslmode=require", CONNECTS],
    ["rediss://:SECRET@localhost:MUTUAL?sslrootcert=DIR/ca.pem&sslcert=DIR/client.pem&sslkey=DIR/client.key", CONNECTS],
    ["rediss://:SECRET@localhost:MUTUAL?sslcert=DIR/client.pem&sslkey=DIR/client.key", /certificate.*sslrootcert/],
    ["rediss://:SECRET@localhost:TLS?sslmode=disable", /does not negotiate TLS/],
    ["rediss://:SECRET@localhost:TLS?ssl_ca_certs=DIR/ca.pem&ssl_cert_reqs=required", CONNECTS],
    ["rediss://:SECRET@localhost:TLS?ssl_cert_reqs=required&sslmode=require", /settings conflict/],
    ["rediss://:SECRET@localhost:TLS?ssl_cert_reqs=required&sslmode=require&sslrootcert=DIR/ca.pem", CONNECTS],
    ["rediss://:SECRET@localhost:TLS?ssl_cert_reqs=CERT_NONE&sslmode=require", CONNECTS],
    ["rediss://:SECRET@localhost:TLS?tls=RedisCloudFixed&sslmode=require", /settings conflict/],
    ["redis://127.0.0.1:PLAIN?ssl_cert_reqs=required&tls=false", /settings conflict/],
    ["redis://127.0.0.1:PLAIN?ssl=true&tls=false", /settings conflict/],
    ["redis://127.0.0.1:PLAIN?tls=true&tls=false", /settings conflict/],
    ["redis://127.0.0.1:PLAIN?rejectUnauthorized=true", /not one of Redis's: "rejectUnauthorized"/],
    ["rediss://:wrong-word@localhost:TLS?sslmode=require", /WRONGPASS/],
    ["redis://:SECRET@localhost:TLS?tls=true", /certificate/],
    ["redis://:SECRET@localhost:TLS?sslmode=verify-full", /certificate/],
    ["redis://127.0.0.1:PLAIN?connectionName=queue", CONNECTS],
    ["redis://:pass/word@127.0.0.1:PLAIN", /write %23, %2F and %40/],
  ])("%s", async (url, expected) => {
    const outcome = await outcomeOf(useQueue(expand(url)));
    expect(outcome).toMatch(expected);
    expect(outcome).not.toMatch(/[+/-]word/);
  });

  test("with TLS sends the host's name on every connection, and uses the database that it names", async () => {
    const names: unknown[] = [];
    const [cert, key] = await Promise.all(["named.pem", "named.key"].map((name) => readFile(join(dir, name))));
    let sent = "";
    const proxy = createServer({ cert, key }, (near) => {
      names.push(near.servername);
      const far = connect(Number(words.PLAIN), "127.0.0.1").on("error", () => {});
      near.on("error", () => {}).on("data", (bytes) => (sent += bytes));
      near.pipe(far).pipe(near);
    });
    await useQueue(expand(`rediss://localhost:${await listen(proxy)}/3?sslrootcert=DIR/ca.pem`));
    // Three connections of the server, and four of the worker.
    expect(names.length).toBeGreaterThanOrEqual(7);
    expect(new Set(names)).toEqual(new Set(["localhost"]));
    expect(sent).toMatch(/select\r\n\$1\r\n3\r\n/i);
  });
});
