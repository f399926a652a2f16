// Runs the suites against real peers that `npm test` cannot assume. See docs/internals/testing.md.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { locate, PEERS } from "./peers.mjs";

const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
const USAGE = `Usage: npm run interop -- [--peers FOLDER] [--test PATTERN] [${Object.keys(PEERS).join("|")} ...]`;

function readArguments() {
  try {
    const options = { peers: { type: "string" }, test: { type: "string" } };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    const unknown = positionals.find((name) => !Object.hasOwn(PEERS, name));
    if (unknown !== undefined) throw new Error(`There is no peer named "${unknown}".`);
    const folder = values.peers || process.env.TRIGGERWARE_PEERS;
    return { named: positionals, pattern: values.test, root: folder && resolve(process.env.INIT_CWD ?? "", folder) };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    process.exit(2);
  }
}

const { named, pattern, root } = readArguments();
process.chdir(CHECKOUT);

// A signal ends the running suites, after which their peer is stopped and its files are removed.
const interrupt = new AbortController();
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => interrupt.abort());

/** How many tests passed. Throws unless some did and none failed. */
async function runSuites(node, args, env) {
  const folder = await mkdtemp(join(tmpdir(), "triggerware-interop-"));
  const report = join(folder, "report.json");
  try {
    const reporters = ["--reporter=dot", "--reporter=json", `--outputFile.json=${report}`];
    const vitest = ["node_modules/vitest/vitest.mjs", "run", ...reporters, ...(pattern ? ["-t", pattern] : [])];
    const options = { env: { ...process.env, ...env }, stdio: "inherit", signal: interrupt.signal };
    const [code] = await once(spawn(node, [...vitest, ...args], options), "exit");
    const { numPassedTests, numFailedTests } = JSON.parse(await readFile(report, "utf8").catch(() => "{}"));
    if (code !== 0) throw new Error(numFailedTests ? `${numFailedTests} tests failed` : "the suites did not finish");
    if (!numPassedTests) throw new Error("no test ran");
    return numPassedTests;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** The peer's programs are first on the PATH meanwhile, so that tests which start servers of their own use them too. */
async function testPeer(peer, { folders, version }) {
  console.log(`\n== ${peer.title}: ${version}`);
  const { PATH } = process.env;
  process.env.PATH = [...folders, PATH].join(delimiter);
  try {
    const { env, stop } = await peer.start();
    const node = peer.programs.includes("node") ? join(folders[0], "node") : process.execPath;
    return await runSuites(node, peer.suites(), env).finally(stop);
  } finally {
    process.env.PATH = PATH;
  }
}

function howToInstall(name) {
  const { title, programs, packages } = PEERS[name];
  return [
    `${title} (${programs.join(", ")}) is not ${root ? `under ${root} or ` : ""}on the PATH. To install it:`,
    `  micromamba create -y -p ${join(root || "FOLDER", name)} -c conda-forge ${packages.join(" ")}`,
    ...(root ? [] : ["  and run again with --peers FOLDER"]),
  ].join("\n");
}

const chosen = new Map(
  (named.length > 0 ? named : Object.keys(PEERS)).map((name) => [name, locate(PEERS[name], root)]),
);
const missing = [...chosen].filter(([, found]) => !found).map(([name]) => howToInstall(name));
if (missing.length > 0) console.error(missing.join("\n"));

const summary = [];
for (const [name, found] of chosen) {
  const peer = PEERS[name];
  const began = Date.now();
  try {
    if (!found && peer.optional && named.length === 0) {
      summary.push(`${name}: NOT RUN, as it is optional and not installed`);
      continue;
    }
    if (!found) throw new Error("it is not installed");
    interrupt.signal.throwIfAborted();
    const passed = await testPeer(peer, found);
    summary.push(`${name}: ${passed} tests passed in ${Math.round((Date.now() - began) / 1000)} s`);
  } catch (error) {
    summary.push(`${name}: FAILED: ${error.message}`);
    process.exitCode = 1;
  }
}
console.log(["", ...summary, ...(missing.length < chosen.size ? missing : [])].join("\n"));
