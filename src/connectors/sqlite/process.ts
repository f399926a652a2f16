import { type ChildProcess, spawn } from "node:child_process";
import { entryPath } from "../../util/entry.js";
import type { Reply, Request } from "./child.js";

/** Text that is not UTF-8, on which the driver aborts its whole process. */
export class InvalidText extends Error {}

/**
 * SQLite in a process of its own. A statement blocks its thread and can be stopped only by ending the process. And
 * file locks belong to a process, so in ours they would clash with those of an app that embeds the server.
 */
export class SqliteProcess {
  /** Why the process has ended, once it has. */
  ended: Error | undefined;
  readonly #child: ChildProcess;
  readonly #exited: Promise<void>;
  #waiting: { resolve(reply: Reply): void; reject(error: Error): void } | undefined;

  constructor() {
    this.#child = spawn(process.execPath, [entryPath("connectors/sqlite/child")], {
      stdio: ["ignore", "ignore", "pipe", "ipc"],
      serialization: "advanced",
      env: { ...process.env, NODE_OPTIONS: "", ELECTRON_RUN_AS_NODE: "1" },
      windowsHide: true,
    });
    let stderr = "";
    this.#child.stderr?.on("data", (chunk) => {
      stderr = (stderr + chunk).slice(0, 2000);
    });
    this.#child.on("message", (reply: Reply | { error: string }) => {
      if ("error" in reply) this.#waiting?.reject(new Error(reply.error));
      else this.#waiting?.resolve(reply);
    });
    this.#exited = new Promise((resolve) => {
      const end = (error: Error) => {
        this.ended ??= error;
        this.#waiting?.reject(this.ended);
        resolve();
      };
      this.#child.on("error", end).on("close", (code, signal) => {
        const cause = /^\w*Error.*/m.exec(stderr)?.[0] ?? signal ?? `exit code ${code}`;
        const lost = new Error(`the connection to the database was lost: its process ended (${cause})`);
        end(stderr.includes("Utf8Error") ? new InvalidText("the database holds text that is not UTF-8") : lost);
      });
    });
  }

  /** Requests must not overlap. */
  request(request: Request): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.ended) return reject(this.ended);
      this.#waiting = { resolve, reject };
      // If it cannot be sent, the process is ending, and that rejects it.
      this.#child.send(request, () => {});
    });
  }

  end(): Promise<void> {
    this.ended ??= new Error("the connection to the database was closed");
    this.#child.kill("SIGKILL");
    return this.#exited;
  }
}
