// What passes between a server and its workers. It is plain JSON, and holds no rows, no query and no secret.

/** Due polls of one shape. It takes one slot until the last of them has ended. */
export interface Task {
  /** Unique among all servers. */
  readonly id: string;
  readonly jobs: readonly unknown[];
}

/** What became of the order at this place in its task. */
export type Answer = readonly [place: number, outcome: unknown];

export type Notice =
  /** These orders are to stop. Each is still answered. */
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

/** A worker as a server sees it. */
export interface RemoteWorker {
  readonly id: string;
  readonly slots: number;
  /** The slots that other servers were using when last heard of. */
  readonly othersBusy: number;
  /**
   * Hands the task over, once at most. Answers come as polls end, so that a slow one holds up no other. Resolves after
   * the last, or rejects with `WorkerLost`.
   */
  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void>;
  /** It needs no slot, and may be lost. */
  tell(notice: Notice): void;
}

export interface TransportEvents {
  joined(worker: RemoteWorker): void;
  /** It takes no new tasks. Those that it has may still be answered. */
  left(worker: RemoteWorker): void;
  /** Other servers have freed slots. */
  changed(): void;
}

/** How a server finds its workers and reaches them, and starts them if that is its part. */
export interface Transport {
  start(events: TransportEvents): Promise<void>;
  /** Also after a `start` that failed. */
  close(): Promise<void>;
}

/** A worker as its end of a transport sees it. */
export interface TaskRunner {
  /** Resolves once every order has been answered. Never rejects. */
  run(task: Task, answer: (answers: readonly Answer[]) => void): Promise<void>;
  onNotice(notice: Notice): void;
}
