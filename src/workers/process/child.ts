import { type ChildProcess, fork } from "node:child_process";
import { type Answer, type Notice, type RemoteWorker, type Task, WorkerLost } from "../transport.js";
import { BEATS_PER_TIMEOUT, type FromWorker, type ToWorker } from "./messages.js";

const START_TIMEOUT_MS = 60_000;
/** How long a worker may take to close its sources. */
const CLOSE_TIMEOUT_MS = 3000;

/** Node's own flags that a worker should share. Others, such as `--inspect` and `--eval`, would break it. */
const SHARED_FLAG = /^--(max[-_]old[-_]space[-_]size=|enable-source-maps$|use-(openssl|system|bundled)-ca$)/;

export interface ChildOptions {
  /** The module that calls `serveParent`. */
  readonly entry: string;
  /** What its `open` gets. It goes over the private channel, so it may hold secrets. */
  readonly setup: unknown;
  readonly slots: number;
  readonly failoverMs: number;
}

interface ChildEvents {
  ready(): void;
  /** It follows `ready`, and comes before any task is given up. */
  left(): void;
  /** It has left of its own accord, and ends once its tasks have. */
  draining(): void;
}

interface RunningTask {
  answer(answers: readonly Answer[]): void;
  resolve(): void;
  reject(loss: WorkerLost): void;
}

/** One worker process, from its start to its end. */
export class Child implements RemoteWorker {
  readonly id: string;
  readonly othersBusy = 0;
  /** 0 until it has registered. */
  slots = 0;
  /** Resolves to how it ended. */
  readonly ended: Promise<string>;
  readonly #process: ChildProcess;
  readonly #events: ChildEvents;
  readonly #beatMs: number;
  readonly #tasks = new Map<string, RunningTask>();
  #phase: "starting" | "working" | "leaving" | "ended" = "starting";
  #timer: NodeJS.Timeout;
  #missedBeats = 0;
  #cause: string | undefined;
  #stopping = false;

  constructor(id: string, folder: string, options: ChildOptions, events: ChildEvents) {
    const { entry, setup, slots, failoverMs } = options;
    this.id = id;
    this.#events = events;
    this.#beatMs = failoverMs / BEATS_PER_TIMEOUT;
    this.#process = fork(entry, [String(process.pid)], {
      execArgv: process.execArgv.filter((flag) => SHARED_FLAG.test(flag)),
      env: { UV_THREADPOOL_SIZE: "64", ...process.env },
      stdio: ["ignore", "inherit", "inherit", "ipc"],
      serialization: "advanced",
    });
    this.#process.on("message", (message) => this.#hear(message as FromWorker));
    this.ended = new Promise<string>((resolve) => {
      this.#process.on("exit", (code, signal) => resolve(signal ? `it got ${signal}` : `it exited with code ${code}`));
      this.#process.on("error", (error) => this.pid === undefined && resolve(error.message));
    }).then((how) => this.#end(this.#cause ?? how));
    this.#timer = setTimeout(() => this.#kill(`it was not ready after ${START_TIMEOUT_MS / 1000} s`), START_TIMEOUT_MS);
    this.#send({ kind: "start", id, slots, folder, setup, beatMs: this.#beatMs });
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#phase !== "working") throw new WorkerLost("it has left", { blameless: true });
      this.#tasks.set(task.id, { answer, resolve, reject });
      this.#send({ kind: "task", task });
    });
  }

  notify(notice: Notice): void {
    this.#send({ kind: "notice", notice });
  }

  /** It closes its sources and exits, or else is killed. Its tasks are lost. */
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

  #hear(message: FromWorker): void {
    this.#missedBeats = 0;
    if (message.kind === "ready") this.#register(message.slots);
    else if (message.kind === "failed") this.#kill(message.problem);
    else if (message.kind === "leaving") {
      this.#leave();
      this.#events.draining();
    } else if (message.kind === "answers") {
      const task = this.#tasks.get(message.task);
      task?.answer(message.answers);
      if (message.last && this.#tasks.delete(message.task)) task?.resolve();
    }
    if (this.#phase === "leaving" && this.#tasks.size === 0 && this.#cause === undefined) this.stop();
  }

  #register(slots: number): void {
    if (this.#phase !== "starting" || this.#cause !== undefined) return;
    [this.slots, this.#phase] = [slots, "working"];
    clearTimeout(this.#timer);
    // Beats are counted, not timed, so that a pause of this process is not held against the worker.
    this.#timer = setInterval(() => {
      if (++this.#missedBeats <= BEATS_PER_TIMEOUT) return;
      this.#kill(`it was silent for ${Math.round(this.#beatMs * BEATS_PER_TIMEOUT) / 1000} s (failover-timeout)`);
    }, this.#beatMs);
    this.#events.ready();
  }

  #leave(): void {
    if (this.#phase !== "working") return;
    this.#phase = "leaving";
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
    for (const task of this.#tasks.values()) task.reject(new WorkerLost(how, { blameless: this.#stopping }));
    this.#tasks.clear();
    return how;
  }

  /** A channel that is closed needs no word: the process's end follows. */
  #send(message: ToWorker): void {
    if (this.#process.connected) this.#process.send(message, () => {});
  }
}
