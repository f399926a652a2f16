// What passes between a server and its workers. It is plain JSON, and holds no rows, no query and no secret.

/** Due polls of one template. It takes one slot until the last of them has ended. */
export interface Task {
  /** Unique among all servers. */
  readonly id: string;
  readonly jobs: readonly unknown[];
}

/** The outcome of the job at this place in its task. */
export type Answer = readonly [place: number, outcome: unknown];

export type Notice =
  /** These jobs are to stop. Each is still answered. */
  | Readonly<{ cancel: Readonly<{ task: string; places: readonly number[] }> }>
  /** The baselines of these triggers need not be kept in memory. */
  | Readonly<{ forget: readonly number[] }>;

/** A task will not be answered in full. Its polls may have run, and may still be running. */
export class WorkerLost extends Error {
  /** No poll can have caused it, as when the worker was told to stop or the queue lost the job. */
  readonly blameless: boolean;

  constructor(message: string, { blameless = false } = {}) {
    super(message);
    this.blameless = blameless;
  }
}

export type WorkerLog = Readonly<Record<"info" | "warn", (fields: object, message: string) => void>>;

/** A worker as a server sees it. */
export interface RemoteWorker {
  readonly slots: number;
  /** The slots that other servers were using at its last report. */
  readonly othersBusy: number;
  /**
   * Delivers the task at most once. Answers come as polls end, so that a slow one holds up no other. Resolves after
   * the last, or rejects with `WorkerLost`.
   */
  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void>;
  /** A notice needs no slot, and may be lost. */
  notify(notice: Notice): void;
}

export interface TransportEvents {
  joined(worker: RemoteWorker): void;
  /** The worker takes no new tasks. Its running tasks may still be answered. */
  left(worker: RemoteWorker): void;
  /** Other servers have freed slots. */
  changed(): void;
}

/** How a server finds its workers and reaches them, and for some schedulers starts them. */
export interface Transport {
  start(events: TransportEvents): Promise<void>;
  /** May follow a `start` that failed. */
  close(): Promise<void>;
}

/** A worker as its end of a transport sees it. */
export interface TaskRunner {
  /** Resolves once every job has been answered. Never rejects. */
  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void>;
  onNotice(notice: Notice): void;
}

/** Some of a task's answers, on their way to its server. */
export type Reply = Readonly<{ kind: "reply"; task: string; answers: readonly Answer[]; last: boolean }>;

/** Runs a task in a worker. Exactly one reply is marked `last`, even if the runner stops with jobs unanswered. */
export async function runTask(runner: TaskRunner, task: Task, send: (reply: Reply) => void): Promise<void> {
  let unanswered = task.jobs.length;
  await runner.run(task, (answers) => {
    unanswered -= answers.length;
    send({ kind: "reply", task: task.id, answers, last: unanswered === 0 });
  });
  if (unanswered > 0) send({ kind: "reply", task: task.id, answers: [], last: true });
}

/** The tasks that a server has sent to one worker, by id, until their last reply. */
export class PendingTasks {
  readonly #tasks = new Map<string, { onReply(reply: Reply): void; reject(loss: WorkerLost): void }>();

  get size(): number {
    return this.#tasks.size;
  }

  /** Settles as `RemoteWorker.run` does. */
  add(id: string, answer: (answers: readonly Answer[]) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      const onReply = ({ answers, last }: Reply) => {
        answer(answers);
        if (last && this.#tasks.delete(id)) resolve();
      };
      this.#tasks.set(id, { onReply, reject });
    });
  }

  onReply(reply: Reply): void {
    this.#tasks.get(reply.task)?.onReply(reply);
  }

  rejectAll(loss: WorkerLost, except: readonly string[] = []): void {
    for (const [id, { reject }] of this.#tasks) if (!except.includes(id) && this.#tasks.delete(id)) reject(loss);
  }
}
