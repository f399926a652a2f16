// Servers with TLS, under a certificate authority that is made for the test.
import { execFile, execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { chmod, chown, copyFile, mkdtemp, realpath, rm, writeFile } from "node:fs/promises";
import type { AddressInfo, Server, Socket } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { describe, onTestFinished } from "vitest";
import { QueueTransport } from "../../src/workers/queue/queue-transport.js";
import { QueueWorker } from "../../src/workers/queue/queue-worker.js";
import { findProgram, freePort, startProcess } from "../support/own-servers.mjs";

export const run = (program: string, args: string[], options = {}) =>
  promisify(execFile)(findProgram(program), args, { ...options, encoding: "utf8" });

/** `describe`, skipped with the reason if a program is not installed. */
export function describeWithPrograms(programs: string[], title: string, body: () => void): void {
  const missing = ["openssl", ...programs].filter((name) => !findProgram(name));
  if (missing.length === 0) describe(title, body);
  else describe.skip(`${title} (skipped: ${missing.join(", ")} not installed)`, body);
}

const LEAVES = {
  named: ["db.test", "DNS:db.test,DNS:localhost"],
  numbered: ["numbered", "IP:127.0.0.1"],
  common: ["127.0.0.1", ""],
  client: ["certified", ""],
};

/**
 * A folder with the authorities `ca.pem` and `other.pem`. `ca` has signed each of `LEAVES`, as NAME.pem with NAME.key.
 * `locked.key` is the client's under the password "open sesame". `revoked.crl` lists `named`, and `empty.crl` nothing.
 */
export async function makeCertificates() {
  const dir = await realpath(await mkdtemp(join(tmpdir(), "triggerware-tls-")));
  const openssl = (line: string, ...more: string[]) => run("openssl", [...line.split(" "), ...more], { cwd: dir });
  const config = "[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\n";
  await writeFile(join(dir, "openssl.cnf"), config);
  await writeFile(join(dir, "index"), "");
  const request = "req -config openssl.cnf -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
  for (const name of ["ca", "other"]) {
    const authority = "-addext basicConstraints=critical,CA:TRUE";
    await openssl(`${request} -x509 -days 2 ${authority} -subj /CN=${name} -keyout ${name}.key -out ${name}.pem`);
  }
  for (const [at, [name, [common, names]]] of Object.entries(LEAVES).entries()) {
    await writeFile(join(dir, "leaf.cnf"), `basicConstraints=CA:FALSE\n${names && `subjectAltName=${names}`}\n`);
    await openssl(`${request} -subj /CN=${common} -keyout ${name}.key -out leaf.csr`);
    const signer = `-CA ca.pem -CAkey ca.key -set_serial ${at + 1}`;
    await openssl(`x509 -req -in leaf.csr -days 2 ${signer} -extfile leaf.cnf -out ${name}.pem`);
  }
  await openssl("pkey -in client.key -aes128 -out locked.key -passout", "pass:open sesame");
  const asAuthority = "ca -config openssl.cnf -cert ca.pem -keyfile ca.key";
  await openssl(`${asAuthority} -gencrl -crldays 2 -out empty.crl`);
  await openssl(`${asAuthority} -revoke named.pem`);
  await openssl(`${asAuthority} -gencrl -crldays 2 -out revoked.crl`);
  await writeFile(join(dir, "blank.pem"), "");
  for (const name of ["client.key", "locked.key"]) await chmod(join(dir, name), 0o600);
  return { dir, stop: () => rm(dir, { recursive: true, force: true }) };
}

/** The role's name says how it may connect. */
const HBA = `
local     all         all        trust
host      replication all        127.0.0.1/32 trust
host      all         postgres   127.0.0.1/32 trust
hostssl   all         tls_only   127.0.0.1/32 scram-sha-256
hostnossl all         plain_only 127.0.0.1/32 scram-sha-256
hostssl   all         certified  127.0.0.1/32 cert
host      all         cleartext  127.0.0.1/32 password
host      all         either,odd 127.0.0.1/32 scram-sha-256
`;

/** A PostgreSQL with the certificate `named`, and with a Unix socket in `folder`. */
export async function startTlsPostgres(certificates: string) {
  const folder = await mkdtemp(join(tmpdir(), "triggerware-postgres-"));
  // PostgreSQL refuses to run as root, and wants to own its key.
  const id = (flag: string) => Number(execFileSync("id", [flag, "nobody"], { encoding: "utf8" }));
  const user = process.getuid?.() === 0 ? { uid: id("-u"), gid: id("-g") } : undefined;
  const give = async (path: string) => user && chown(path, user.uid, user.gid);
  const options = { ...user, cwd: folder, env: { ...process.env, LC_ALL: "C" } };
  await give(folder);
  await run("initdb", ["--username=postgres", "--encoding=UTF8", "--locale=C", "--no-sync", "-D", folder], options);
  await writeFile(join(folder, "pg_hba.conf"), HBA);
  for (const name of ["ca.pem", "named.pem", "named.key"]) {
    await copyFile(join(certificates, name), join(folder, name));
    await chmod(join(folder, name), 0o600);
    await give(join(folder, name));
  }
  const port = await freePort();
  const settings = {
    ...{ port, listen_addresses: "127.0.0.1", unix_socket_directories: folder, fsync: "off" },
    ...{ ssl: "on", ssl_ca_file: "ca.pem", ssl_cert_file: "named.pem", ssl_key_file: "named.key" },
  };
  const args = ["-D", folder, ...Object.entries(settings).flatMap(([name, value]) => ["-c", `${name}=${value}`])];
  const ready = "database system is ready to accept";
  const { stop } = await startProcess("postgres", args, { ...options, ready, signal: "SIGQUIT" });
  return { port, folder, stop: () => stop().then(() => rm(folder, { recursive: true, force: true })) };
}

/** A Redis with TLS only, the certificate `named`, and the password "p@ss+word". */
export async function startTlsRedis(certificates: string, { wantsCertificate = false } = {}) {
  const port = await freePort();
  const settings = {
    ...{ bind: "127.0.0.1", port: 0, "tls-port": port, save: "", requirepass: "p@ss+word" },
    ...{ "tls-cert-file": "named.pem", "tls-key-file": "named.key", "tls-ca-cert-file": "ca.pem" },
    "tls-auth-clients": wantsCertificate ? "yes" : "no",
  };
  const args = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const options = { ready: "Ready to accept connections", signal: "SIGKILL", cwd: certificates };
  return { port, ...(await startProcess("redis-server", args, options)) };
}

/** Listens on a free loopback port until the test ends, and gives the port. */
export async function listen(server: Server): Promise<number> {
  const sockets: Socket[] = [];
  server.on("connection", (socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return (server.address() as AddressInfo).port;
}

/** Gets one task through the queue at `url`, and its answer back. */
export async function useQueue(url: string): Promise<void> {
  const options = { url, storeId: randomUUID(), timeoutMs: 30_000, log: { info() {}, warn() {} } };
  const runner = { run: async (_, answer) => answer([[0, "done"]]), onNotice() {} };
  const worker = new QueueWorker(runner, { ...options, name: "urls", slots: 1 });
  const server = new QueueTransport(options);
  try {
    await worker.start();
    await new Promise((resolve, reject) => {
      const joined = (remote) => remote.run({ id: "task", jobs: [0] }, resolve).catch(reject);
      server.start({ joined, left() {}, changed() {} }).catch(reject);
    });
  } finally {
    await server.close();
    await worker.close();
  }
}

export const CONNECTS = /^connected$/;

/** "connected", or the message of the failure. */
export const outcomeOf = (work: Promise<unknown>): Promise<string> =>
  work.then(
    () => "connected",
    (error) => error.message,
  );
