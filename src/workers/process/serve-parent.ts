import { Worker as Thread } from "node:worker_threads";
import { messageOf } from "../../protocol/errors.js";
import { type Notice, type Reply, runTask, type Task, type TaskRunner } from "../transport.js";

type Start = Readonly<{
  kind: "start";
  id: string;
  slots: number;
  heartbeatMs: number;
  folder: string;
  setup: unknown;
}>;
export type ToWorker = Start | Readonly<{ kind: "task"; task: Task } | { kind: "notice"; notice: Notice }>;

export type FromWorker =
  | Reply
  | Readonly<{ kind: "ready"; slots: number }>
  | Readonly<{ kind: "failed"; problem: string }>
  | Readonly<{ kind: "heartbeat" }>
  /** The worker was asked to stop, and wants no further tasks. */
  | Readonly<{ kind: "draining" }>;

type Opened = TaskRunner & { close(): Promise<void> };

/**
 * Kills an orphaned worker from a thread of its own, so even one that is stuck in a loop. An orphan gets another parent;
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
    setInterval(() => send({ kind: "heartbeat" }), message.heartbeatMs);
    send({ kind: "ready", slots: message.slots });
  };
  process.on("message", (message: ToWorker) => {
    if (message.kind === "start") void start(message);
    else if (message.kind === "notice") worker?.onNotice(message.notice);
    else if (worker) void runTask(worker, message.task, send);
  });
  process.on("disconnect", () => void Promise.resolve(worker?.close()).finally(() => process.exit()));
  // Ctrl-C reaches the whole process group, and the server then stops its workers itself.
  process.on("SIGINT", () => {});
  process.on("SIGTERM", () => (worker ? send({ kind: "draining" }) : process.exit()));
}

/** If the channel has closed, `disconnect` follows. */
function send(message: FromWorker): void {
  if (process.connected) process.send?.(message, undefined, undefined, () => {});
}
