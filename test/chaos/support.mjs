import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const COMMAND = fileURLToPath(new URL("../../bin/triggerware.cjs", import.meta.url));
const TIMEOUT_MS = 60_000;
const TRAIL_LINES = 60;

/** One scenario's scope, choices and waits. The first failure, wherever it is found, ends the next wait. */
export class Trial {
  /** What happened last, to show with a failure. */
  trail = [];
  #failure;

  constructor(scope, seed) {
    this.scope = scope;
    this.seed = seed;
  }

  fail = (error) => {
    this.#failure ??= error;
  };

  note(event) {
    this.trail = [...this.trail.slice(-TRAIL_LINES), `${new Date().toISOString()} ${event}`];
  }

  check() {
    assert.ifError(this.#failure);
  }

  /** Whole numbers below a bound. The seed settles the choices, though not the timing of the processes. */
  chooser(purpose) {
    let draws = 0;
    return (bound) => createHash("sha256").update(`${this.seed} ${purpose} ${draws++}`).digest().readUInt32BE() % bound;
  }

  async until(what, holds) {
    for (const deadline = Date.now() + TIMEOUT_MS; ; await sleep(10)) {
      this.check();
      if (await holds()) return;
      assert.ok(Date.now() < deadline, `waited in vain for ${what}`);
    }
  }

  /** Starts the command. `line` is the first that it prints, and `log` gets its log's lines but the errors. */
  start(args, log = () => {}) {
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("TRIGGERWARE_")));
    const options = { cwd: this.scope.dir, env: { ...env, TMPDIR: this.scope.dir }, stdio: ["ignore", "pipe", "pipe"] };
    const child = spawn(process.execPath, [COMMAND, ...args], options);
    const exited = once(child, "exit");
    const signal = (name) => {
      this.note(`${args[0]} ${child.pid} gets ${name}`);
      return child.kill(name);
    };
    const started = { signal, kill: () => signal("SIGKILL") };
    exited.then(([, signal]) => signal === "SIGKILL" || this.fail(new Error(`"${args[0]}" ended by itself`)));
    createInterface({ input: child.stdout }).once("line", (line) => {
      started.line = line;
      started.port = Number(line.split(":").at(-1));
    });
    createInterface({ input: child.stderr }).on("line", (line) => {
      this.note(`${args[0]} ${child.pid}: ${line}`);
      if (/^\{"level":("info"|"warn"|30|40),/.test(line)) log(JSON.parse(line));
      else console.error(line);
    });
    this.scope.defer(() => (started.kill() ? exited : undefined));
    return started;
  }
}
