// Installs the package as a user would, from its tarball and from a git URL, and tries the command, the imports, their
// types and the examples. Both are made from HEAD in a temporary folder: uncommitted changes are not tried, and
// the checkout is only read.
//
//   node scripts/try-package.mjs [tarball] [git]
import assert from "node:assert/strict";
import { execFile, execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import {
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { startPostgres } from "../test/support/own-servers.mjs";

const STEP_TIMEOUT_MS = 5 * 60_000;
const INSTALLED = "node_modules/triggerware-ts";
const QUIET = ["--no-audit", "--no-fund", "--prefer-offline", "--loglevel=error"];

const checkout = fileURLToPath(new URL("..", import.meta.url));
// `npm run` and git hooks export variables that would point the commands below back at the checkout.
const POINTS_AT_CHECKOUT =
  /^(npm_(package|lifecycle|config_local_prefix)|INIT_CWD|NODE_PATH|GIT_(DIR|WORK_TREE|INDEX))/;
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !POINTS_AT_CHECKOUT.test(name)));

function run(cwd, command, ...args) {
  const options = { cwd, env, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"], timeout: STEP_TIMEOUT_MS };
  try {
    return execFileSync(command, args, options);
  } catch (error) {
    throw new Error(`\`${command} ${args.join(" ")}\` failed\n${error.stdout ?? ""}`, { cause: error.code });
  }
}

/** Each gives what a user would pass to `npm install`. */
const WAYS = {
  tarball(clone) {
    // The build that `npm pack` starts needs the compiler only.
    run(clone, "npm", "ci", "--include=dev", "--ignore-scripts", ...QUIET);
    return join(clone, run(clone, "npm", "pack", "--silent").trim().split("\n").at(-1));
  },
  git: (clone) => `git+${pathToFileURL(clone)}#${run(clone, "git", "rev-parse", "HEAD").trim()}`,
};

const APP_FILES = {
  "package.json": '{ "name": "app", "private": true, "type": "module" }',
  "stock.csv": "sku,units\nbolt,40\nnut,3\n",
  "log-modules.mjs": `
    import { appendFileSync } from "node:fs";
    export function load(url, context, next) {
      appendFileSync("loaded.txt", url + "\\n");
      return next(url, context);
    }`,
  "import-sdk.mjs": `
    import { register } from "node:module";
    register("./log-modules.mjs", import.meta.url);
    await import("triggerware-ts");`,
  "tsconfig.json": JSON.stringify({
    compilerOptions: { module: "NodeNext", target: "ES2022", strict: true, types: ["node"] },
    files: ["typed.ts"],
  }),
  "typed.ts": `
    import { TriggerwareClient } from "triggerware-ts";
    import { defineTable } from "triggerware-ts/connector";
    import { startServer } from "triggerware-ts/server";

    await using server = await startServer({ port: 0, logLevel: "warn" });
    await using client = await TriggerwareClient.connectTcp(server.host, server.port);
    await client.activateConnector("stock", { type: "files", path: "stock.csv" });
    const result = await client.executeQuery<[number]>("SELECT sum(units) FROM stock");
    const rows: [number][] = await result.toArray();
    console.log(JSON.stringify([rows, typeof defineTable]));

    export function refusedUnlessTypesAreMissing() {
      // @ts-expect-error
      client.executeQuery(1);
      // @ts-expect-error
      startServer({ filesRoots: 1 });
      // @ts-expect-error
      defineTable(1);
    }`,
};

const CHECKS = {
  "the command gives its version and answers a query"(app, manifest) {
    const command = join(app, "node_modules/.bin/triggerware");
    assert.equal(run(app, command, "--version").trim(), manifest.version);
    const query = "SELECT sku FROM stock WHERE units < 5";
    assert.equal(run(app, command, "query", query, "--source", "stock.csv", "--format", "csv"), "sku\nnut\n");
  },
  "the three imports have types, and work"(app) {
    run(app, join(app, "node_modules/.bin/tsc"));
    assert.equal(run(app, process.execPath, "typed.js"), '[[[43]],"function"]\n');
  },
  "importing the SDK loads no engine or driver"(app) {
    run(app, process.execPath, "import-sdk.mjs");
    const loaded = readFileSync(join(app, "loaded.txt"), "utf8").trim().split("\n");
    assert.ok(loaded.some((url) => url.endsWith("/dist/client/index.js")));
    const allowed =
      /^node:|\/node_modules\/(triggerware-ts\/dist\/(client|protocol|util)|lossless-json|fastest-levenshtein)\//;
    assert.deepEqual(
      loaded.filter((url) => !allowed.test(url)),
      [],
    );
  },
  async "the custom connector example is loaded from its configuration file"(app) {
    cpSync(join(app, INSTALLED, "examples/custom-connector"), app, { recursive: true });
    const helpdesk = createServer((_, reply) => reply.end('{"tickets": [{"id": 7}]}')).listen(0, "127.0.0.1");
    await once(helpdesk, "listening");
    const settings = { HELPDESK_URL: `http://127.0.0.1:${helpdesk.address().port}`, HELPDESK_TOKEN: "any" };
    const command = join(app, "node_modules/.bin/triggerware");
    const options = { cwd: app, env: { ...env, ...settings }, timeout: STEP_TIMEOUT_MS };
    const server = spawn(command, ["serve", "--port", "0", "--log-level", "warn"], {
      ...options,
      stdio: [0, "pipe", 2],
    });
    const ended = once(server, "close");
    try {
      const [ready] = await Promise.race([once(server.stdout, "data"), ended]);
      const [, address] = /^listening on (\S+)/.exec(ready) ?? assert.fail("the server did not start");
      const query = ["query", "SELECT id, queue FROM desk.tickets WHERE queue = 'billing'", "--format", "csv"];
      const { stdout } = await promisify(execFile)(command, [...query, "--connect", address], options);
      assert.equal(stdout, "id,queue\n7,billing\n");
    } finally {
      helpdesk.close();
      server.kill();
    }
    assert.deepEqual(await ended, [0, null]);
  },
  "it has every example that its docs name"(app) {
    const installed = join(app, INSTALLED);
    const pages = readdirSync(join(installed, "docs"), { recursive: true }).filter((page) => page.endsWith(".md"));
    const texts = ["../README.md", ...pages].map((page) => readFileSync(join(installed, "docs", page), "utf8"));
    const named = texts.flatMap((text) => text.match(/\bexamples\/[\w/.-]*\w/g) ?? []);
    assert.ok(named.length > 0);
    for (const path of named) assert.ok(existsSync(join(installed, path)), `the package lacks ${path}`);
  },
  "the demo prints its alerts, also as a copy in the app"(app) {
    copyFileSync(join(app, INSTALLED, "examples/demo.mjs"), join(app, "demo.mjs"));
    for (const path of ["demo.mjs", `${INSTALLED}/examples/demo.mjs`]) {
      assert.match(run(app, process.execPath, path), /ALERT[\s\S]*CLEARED/);
    }
  },
  "the sensor example prints its alerts"(app) {
    assert.match(run(app, process.execPath, `${INSTALLED}/examples/sensor-alerts.mjs`), /ALERT 09:01 boiler/);
  },
  async "the cache example follows its writes"(app) {
    const { url, stop } = await startPostgres();
    try {
      assert.match(run(app, process.execPath, `${INSTALLED}/examples/orders-cache.mjs`, url), /Acme Ltd/);
    } finally {
      await stop();
    }
  },
  // The test suite runs it to the end, against stand-ins for both services.
  "the Salesforce example gets as far as asking for its settings"(app) {
    const options = { cwd: app, env: {}, encoding: "utf8", timeout: STEP_TIMEOUT_MS };
    const { stderr } = spawnSync(process.execPath, [`${INSTALLED}/examples/salesforce-zendesk.mjs`], options);
    assert.match(stderr, /ConnectorException: salesforce/);
  },
};

async function tryWay(way, scratch) {
  const [clone, app] = [join(scratch, "clone"), join(scratch, "app")];
  run(scratch, "git", "clone", "--quiet", checkout, clone);
  const manifest = JSON.parse(readFileSync(join(clone, "package.json"), "utf8"));
  const tools = ["typescript", "@types/node"].map((name) => `${name}@${manifest.devDependencies[name]}`);
  mkdirSync(app);
  for (const [name, text] of Object.entries(APP_FILES)) writeFileSync(join(app, name), text);
  run(app, "npm", "install", WAYS[way](clone), ...tools, ...QUIET);
  console.log(`ok ${way}: it installs`);
  for (const [title, check] of Object.entries(CHECKS)) {
    await check(app, manifest);
    console.log(`ok ${way}: ${title}`);
  }
}

const ways = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(WAYS);
for (const way of ways) assert.ok(Object.hasOwn(WAYS, way), `unknown way "${way}": use tarball or git`);
for (const way of ways) {
  const scratch = mkdtempSync(join(tmpdir(), "triggerware-package-"));
  try {
    await tryWay(way, scratch);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
