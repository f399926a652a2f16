import { type ChildProcess, fork } from "node:child_process";
import { type Answer, type Notice, PendingTasks, type RemoteWorker, type Task, WorkerLost } from "../transport.js";
import type { FromWorker, ToWorker } from "./serve-parent.js";

/** A worker that misses this many heartbeats has hung. */
const HEARTBEATS_PER_TIMEOUT = 5;
const START_TIMEOUT_MS = 60_000;
/** How long a worker may take to close its sources. */
const CLOSE_TIMEOUT_MS = 3000;

/** Node's own flags that a worker should share. Others, such as `--inspect` and `--eval`, would break it. */
const SHARED_FLAG = /^--(max[-_]old[-_]space[-_]size=|enable-source-maps$|use-(openssl|system|bundled)-ca$)/;

export interface ChildOptions {
  /** The module that calls `serveParent`. */
  readonly entry: string;
  /** What the worker's `open` gets. This goes over the private channel, so it may hold secrets. */
  readonly setup: unknown;
  readonly slots: number;
  readonly failoverMs: number;
}

interface ChildEvents {
  ready(): void;
  /** Follows `ready`, and comes before any task is rejected. */
  left(): void;
  /** The worker got SIGTERM, and exits once its tasks have ended. */
  draining(): void;
}

/** One worker process, from its start to its end. */
export class Child implements RemoteWorker {
  readonly othersBusy = 0;
  /** 0 until it has registered. */
  slots = 0;
  /** Resolves to how it ended. */
  readonly ended: Promise<string>;
  readonly #process: ChildProcess;
  readonly #events: ChildEvents;
  readonly #heartbeatMs: number;
  readonly #tasks = new PendingTasks();
  #phase: "starting" | "working" | "draining" | "ended" = "starting";
  #timer: NodeJS.Timeout;
  #missedHeartbeats = 0;
  #cause: string | undefined;
  #stopping = false;

  constructor(id: string, folder: string, options: ChildOptions, events: ChildEvents) {
    const { entry, setup, slots, failoverMs } = options;
    this.#events = events;
    this.#heartbeatMs = failoverMs / HEARTBEATS_PER_TIMEOUT;
    this.#process = fork(entry, [String(process.pid)], {
      execArgv: process.execArgv.filter((flag) => SHARED_FLAG.test(flag)),
      env: { UV_THREADPOOL_SIZE: "64", ...process.env },
      stdio: ["ignore", "inherit", "inherit", "ipc"],
      serialization: "advanced",
    });
    this.#process.on("message", (message) => this.#onMessage(message as FromWorker));
    this.ended = new Promise<string>((resolve) => {
      this.#process.on("exit", (code, signal) => resolve(signal ? `it got ${signal}` : `it exited with code ${code}`));
      this.#process.on("error", (error) => this.pid === undefined && resolve(error.message));
    }).then((how) => this.#end(this.#cause ?? how));
    this.#timer = setTimeout(() => this.#kill(`it was not ready after ${START_TIMEOUT_MS / 1000} s`), START_TIMEOUT_MS);
    this.#send({ kind: "start", id, slots, folder, setup, heartbeatMs: this.#heartbeatMs });
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void> {
    if (this.#phase !== "working") return Promise.reject(new WorkerLost("it has left", { blameless: true }));
    this.#send({ kind: "task", task });
    return this.#tasks.add(task.id, answer);
  }

  notify(notice: Notice): void {
    this.#send({ kind: "notice", notice });
  }

  /** The worker closes its sources and exits, or else is killed. Its tasks are lost. */
  stop(): void {
    if (this.#stopping || this.#phase === "ended") return;
    this.#stopping = true;
    this.#cause ??= "it was told to stop";
    if (this.#phase === "starting") this.#kill(this.#cause);
    this.#leave();
    clearInterval(this.#timer);
    this.#timer = setTimeout(() => this.#kill("it did not stop in time"), CLOSE_TIMEOUT_MS);
    if (this.#process.connected) this.#process.disconnect();
  }

  #onMessage(message: FromWorker): void {
    this.#missedHeartbeats = 0;
    if (message.kind === "ready") this.#register(message.slots);
    else if (message.kind === "failed") this.#kill(message.problem);
    else if (message.kind === "draining") {
      this.#leave();
      this.#events.draining();
    } else if (message.kind === "reply") this.#tasks.onReply(message);
    if (this.#phase === "draining" && this.#tasks.size === 0 && this.#cause === undefined) this.stop();
  }

  #register(slots: number): void {
    if (this.#phase !== "starting" || this.#cause !== undefined) return;
    [this.slots, this.#phase] = [slots, "working"];
    clearTimeout(this.#timer);
    // Heartbeats are counted, not timed, so that a pause of this process is not blamed on the worker.
    this.#timer = setInterval(() => {
      if (++this.#missedHeartbeats <= HEARTBEATS_PER_TIMEOUT) return;
      this.#kill(
        `it was silent for ${Math.round(this.#heartbeatMs * HEARTBEATS_PER_TIMEOUT) / 1000} s (failover-timeout)`,
      );
    }, this.#heartbeatMs);
    this.#events.ready();
  }

  #leave(): void {
    if (this.#phase !== "working") return;
    this.#phase = "draining";
    this.#events.left();
  }

  #kill(cause: string): void {
    this.#cause ??= cause;
    this.#leave();
    this.#process.kill("SIGKILL");
  }

  #end(how: string): string {
    clearInterval(this.#timer);
    this.#leave();
    this.#phase = "ended";
    this.#tasks.rejectAll(new WorkerLost(how, { blameless: this.#stopping }));
    return how;
  }

  /** A closed channel is no error here: the process's exit follows. */
  #send(message: ToWorker): void {
    if (this.#process.connected) this.#process.send(message, () => {});
  }
}
