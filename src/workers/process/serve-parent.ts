import { Worker as Thread } from "node:worker_threads";
import { messageOf } from "../../protocol/errors.js";
import type { Answer, Task, TaskRunner } from "../transport.js";
import type { FromWorker, ToWorker } from "./messages.js";

type Opened = TaskRunner & { close(): Promise<void> };
type Start = Extract<ToWorker, { kind: "start" }>;

/**
 * It has a thread of its own, so that it also ends a worker that is stuck in a loop. An orphan gets another parent;
 * on Windows it does not, but there Node's children end with it anyway.
 */
const WATCHDOG = `
  const { workerData: parent } = require("node:worker_threads");
  setInterval(() => process.ppid === parent || process.kill(process.pid, "SIGKILL"), 200);
`;

/** The whole life of a worker process that a `Child` has started. */
export function serveParent(open: (start: Start) => Promise<Opened>): void {
  new Thread(WATCHDOG, { eval: true, execArgv: [], env: {}, workerData: Number(process.argv[2]) }).unref();
  let worker: Opened | undefined;

  const start = async (message: Start) => {
    try {
      worker = await open(message);
    } catch (error) {
      return send({ kind: "failed", problem: messageOf(error) });
    }
    setInterval(() => send({ kind: "beat" }), message.beatMs);
    send({ kind: "ready", slots: message.slots });
  };
  process.on("message", (message: ToWorker) => {
    if (message.kind === "start") void start(message);
    else if (message.kind === "notice") worker?.onNotice(message.notice);
    else if (worker) run(worker, message.task);
  });
  process.on("disconnect", () => void Promise.resolve(worker?.close()).finally(() => process.exit()));
  // Ctrl-C reaches the whole process group, and the server then stops its workers itself.
  process.on("SIGINT", () => {});
  process.on("SIGTERM", () => (worker ? send({ kind: "leaving" }) : process.exit()));
}

function run(worker: TaskRunner, task: Task): void {
  let left = task.jobs.length;
  const answer = (answers: readonly Answer[]) => {
    left -= answers.length;
    send({ kind: "answers", task: task.id, answers, last: left === 0 });
  };
  void worker
    .run(task, answer)
    .then(() => left > 0 && send({ kind: "answers", task: task.id, answers: [], last: true }));
}

/** If the channel has closed, `disconnect` follows. */
function send(message: FromWorker): void {
  if (process.connected) process.send?.(message, undefined, undefined, () => {});
}
