// The real servers and runtimes that `npm run interop` tests against: how each is recognised, installed, started and tested.
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { programFolders, startMysql, startPostgres } from "../support/own-servers.mjs";
import { startControlPlane } from "./control-plane.mjs";

/** Vitest's arguments for the test files that use a database, without the suites that `tags` leaves out. */
function suitesOf(tags, uses) {
  const files = readdirSync("test", { recursive: true })
    .map((file) => join("test", file))
    .filter((file) => file.endsWith(".test.ts") && uses.test(readFileSync(file, "utf8")));
  return ["--tagsFilter", tags, ...files];
}

const mysql = {
  programs: ["mysqld"],
  async start() {
    const { url, stop } = await startMysql();
    return { env: { TRIGGERWARE_TEST_MYSQL_URL: url }, stop };
  },
  suites: () => suitesOf("mysql || !(postgres || sqlite)", /describeMysql|overDatabases|start\w*Mysql|"mysqld"/),
};

/**
 * `version` matches what the first of `programs` prints for `--version`. `packages` are conda-forge's. An `optional`
 * peer that is missing fails the run only if it was asked for by name.
 */
export const PEERS = {
  mysql84: { ...mysql, title: "MySQL 8.4", version: / Ver 8\.4\./, packages: ["mysql-server=8.4"] },
  mysql96: { ...mysql, title: "MySQL 9.6", version: / Ver 9\.[6-9]\./, packages: ["mysql-server=9.6"], optional: true },
  postgres18: {
    title: "PostgreSQL 18",
    programs: ["postgres", "initdb", "pg_basebackup", "psql"],
    version: /\(PostgreSQL\) 18\b/,
    packages: ["postgresql=18"],
    async start() {
      const { url, stop } = await startPostgres();
      return { env: { TRIGGERWARE_TEST_POSTGRES_URL: url }, stop };
    },
    suites: () => suitesOf("!(mysql || sqlite)", /describePostgres|describeEachStore|overDatabases|start\w*Postgres/),
  },
  node24: {
    title: "Node 24",
    programs: ["node"],
    version: /^v24\./,
    packages: ["nodejs=24"],
    start: async () => ({ env: {}, stop() {} }),
    suites: () => [],
  },
  kubernetes: {
    title: "Kubernetes",
    programs: ["kube-apiserver", "kube-controller-manager", "etcd"],
    version: /^Kubernetes v1\./,
    packages: ["kubernetes-server", "etcd"],
    async start() {
      const { kubeconfig, stop } = await startControlPlane();
      return { env: { TRIGGERWARE_TEST_KUBECONFIG: kubeconfig }, stop };
    },
    suites: () => ["--config", "test/interop/vitest.config.mjs"],
  },
};

function versionOf(program) {
  try {
    return execFileSync(program, ["--version"], { encoding: "utf8", stdio: "pipe", timeout: 30_000 }).trim();
  } catch {
    return "";
  }
}

/**
 * The folders with the peer's programs and the version that was found, or undefined. `root`, its `bin` and the `bin` of
 * each of its subfolders come before the PATH. A program of another version is passed over.
 */
export function locate({ programs, version }, root) {
  const prefixes = root && existsSync(root) ? [".", ...readdirSync(root).sort()] : [];
  const folders = [...(root ? [root] : []), ...prefixes.map((name) => join(root, name, "bin")), ...programFolders()];
  const having = (program, among) => among.filter((folder) => existsSync(join(folder, program)));
  for (const folder of having(programs[0], folders)) {
    const printed = versionOf(join(folder, programs[0]));
    const found = programs.map((program) => having(program, [folder, ...folders])[0]);
    if (version.test(printed) && found.every(Boolean)) return { folders: [...new Set(found)], version: printed };
  }
  return undefined;
}
