// One process's use of BullMQ, from when it registers until its connection fails. A store has these queues:
//
//   registry       A job for each server and worker, which holds its lock. The active jobs are the live processes,
//                  and a job that stalls is a process that has died or frozen.
//   ID-tasks       A worker's tasks, run with its slots as the concurrency.
//   ID-messages    What needs no slot: replies to a server, notices to a worker. BullMQ's events cannot carry replies:
//                  they need a connection for each worker, and on PostgreSQL their reader can skip one.
//
// BullMQ never retries a task. Its server sends the polls again under a new epoch, which fences the lost attempt.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import type { Job, Worker } from "bullmq";
import { linkedController, NEVER, onAbort } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import { Batcher } from "../../util/batcher.js";
import { version } from "../../util/package.js";
import { Semaphore } from "../../util/semaphore.js";
import type { Notice, Reply, Task } from "../transport.js";
import type { Connection } from "./datastore.js";

/** Servers and workers must agree on this. Raise the protocol whenever a message, a job or an outcome changes. */
export const RELEASE = `${version} (protocol 2)`;

/** The share of the failover timeout for which a registration is locked. The rest is for noticing that it stalled. */
const LOCK_SHARE = 0.8;
/** The registration's lock decides when a process is dead, so those of its other jobs must not lapse first. */
const JOB_LOCK_MS = 600_000;
const MAX_BATCH = 64;
/** BullMQ fetches jobs one by one. Tasks that were sent together wait this long, to start in one turn and share work. */
const GATHER_MS = 3;

/** The data of a job in the registry. Every release must keep `role`, `name` and `release`. */
export type Registration = Readonly<{
  role: "server" | "worker";
  name: string;
  release: string;
  slots: number;
  timeoutMs: number;
}>;

/** Only `stalled` can be the fault of a poll. */
export type Departure = "stalled" | "disconnected" | "closed";

export type Message =
  | Reply
  | Readonly<{ kind: "notice"; notice: Notice }>
  | Readonly<{ kind: "load"; othersBusy: number }>
  /** The worker finishes the tasks that are `running`, and starts no other. */
  | Readonly<{ kind: "draining"; running: readonly string[] }>
  | Readonly<{ kind: "left"; why: Departure }>;

/** A live process of the other role and the same release. What is sent to it arrives, or else `onLeave` follows. */
export interface Peer extends Registration {
  /** Messages arrive in order, and may overtake tasks. */
  send(message: Message): void;
  addTask(task: Task): void;
}

export interface PeerListener {
  onMessage(message: Message): void;
  onTask?(task: Task): Promise<void>;
  onLeave(why: Departure): void;
}

export interface SessionOptions {
  readonly namespace: string;
  readonly self: Registration;
  /** Of the registration's lock. */
  readonly token: string;
  /** The ids of processes whose queues may exist. It outlives the session, so that the next can delete those queues. */
  readonly known: Set<string>;
  onPeer(peer: Peer): PeerListener;
  onOtherRelease(other: Registration): void;
}

type Queue = InstanceType<Connection["Queue"]>;

export class Session {
  /** Of this process's registration and queues. Empty until it has registered. */
  id = "";
  readonly #connection: Connection;
  readonly #options: SessionOptions;
  readonly #registry: Pick<Worker, "getNextJob" | "startStalledCheckTimer" | "waitUntilReady">;
  readonly #queues = new Map<string, Queue>();
  readonly #peers = new Map<string, { peer: Peer; listener?: PeerListener; outbox: Batcher<Message> }>();
  /** An older listing must never be applied after a newer one: it would have a live process's queues deleted. */
  readonly #listing = new Semaphore(1);
  /** Aborting it stops BullMQ's workers. */
  readonly #consuming: AbortController;
  readonly #fail: (error: unknown) => void;
  #registration: Job | undefined;
  #sweeping: Promise<unknown> | undefined;

  /** Any error aborts `life`, which ends the session. */
  constructor(connection: Connection, life: AbortController, options: SessionOptions) {
    this.#connection = connection;
    this.#consuming = linkedController(life.signal);
    this.#fail = (error) => this.#consuming.signal.aborted || life.abort(error);
    this.#options = options;
    this.#registry = this.#worker("registry", undefined, {
      stalledInterval: this.intervalMs,
      lockDuration: this.#lockMs,
    });
    onAbort(life.signal, () => {
      for (const id of this.#peers.keys()) this.#removePeer(id, "disconnected");
      for (const queue of this.#queues.values()) queue.close().catch(() => {});
    });
  }

  get hasPeers(): boolean {
    return this.#peers.size > 0;
  }

  /** How often to call `renew`. */
  get intervalMs(): number {
    return Math.ceil(Math.min(this.#lockMs / 8, 500));
  }

  /** A worker follows the shortest failover timeout among its servers. */
  get #lockMs(): number {
    const { self } = this.#options;
    const servers =
      self.role === "worker" && this.hasPeers ? [...this.#peers.values()].map(({ peer }) => peer) : [self];
    return Math.ceil(LOCK_SHARE * Math.min(...servers.map(({ timeoutMs }) => timeoutMs)));
  }

  /** `previousId` is that of this process's last session, whose peers need not wait for it to stall. */
  async register(previousId: string | undefined): Promise<void> {
    const { self, known } = this.#options;
    if (previousId) await this.#unregister(previousId, "disconnected");
    // BullMQ chooses which job a worker gets, so a registration is blank until it is locked.
    for (this.#registration = await this.#claim(); !this.#registration; this.#registration = await this.#claim()) {
      await this.#add("registry", {});
    }
    this.id = String(this.#registration.id);
    known.add(this.id);
    await this.#registration.updateData(self);
    const receive = async ({ data }: Job) => {
      for (const message of data.messages as Message[]) {
        if (message.kind === "left") await this.#listing.use(async () => this.#removePeer(data.from, message.why));
        else (await this.#listenerOf(data.from))?.onMessage(message);
      }
    };
    let gathering: Promise<void> | undefined;
    const run = async ({ data }: Job) => {
      if (data.together) gathering ??= sleep(GATHER_MS).then(() => (gathering = undefined));
      await gathering;
      await (await this.#listenerOf(data.from))?.onTask?.(data.task);
    };
    const workers = [this.#registry, this.#worker(`${this.id}-messages`, receive)];
    if (self.role === "worker") workers.push(this.#worker(`${this.id}-tasks`, run, { concurrency: self.slots }));
    await Promise.all(workers.map((worker) => worker.waitUntilReady()));
    await this.#refresh();
    await this.#registry.startStalledCheckTimer();
  }

  /** Extends the registration's lock, learns who has come and gone, and starts to delete the queues of the dead. */
  async renew(): Promise<void> {
    const locked = await this.#registration?.extendLock(this.#options.token, this.#lockMs);
    if (!locked) throw new Error("the registration has lapsed: this process was paused, or the queue was emptied");
    const live = await this.#refresh();
    this.#sweeping ??= this.#claim()
      .then((blank) => blank?.moveToCompleted(null, this.#options.token, false))
      .then(() => this.#sweep(live))
      .catch(this.#fail)
      .finally(() => (this.#sweeping = undefined));
  }

  /** Sends the remaining messages, and leaves nothing in the datastore. */
  async close(): Promise<void> {
    await Promise.all([...this.#peers.values()].map(({ outbox }) => outbox.settled()));
    await this.#sweeping;
    this.#consuming.abort();
    await this.#unregister(this.id, "closed");
    for (const id of this.#peers.keys()) this.#removePeer(id, "closed");
    // Listed anew, since a peer that closed meanwhile may have been sent a message after it deleted its queues.
    const backoff = new Backoff(5, 200);
    while (!(await this.#sweep(await this.#list()))) await backoff.wait(NEVER);
  }

  async #unregister(id: string, why: Departure): Promise<void> {
    const job = await this.#queue("registry").getJob(id);
    // This fails if the job has stalled, and then the next claim removes it.
    await job?.moveToCompleted(null, this.#options.token, false).catch(() => {});
    for (const [to, { role, release }] of await this.#list()) {
      if (role === this.#options.self.role || release !== RELEASE) continue;
      this.#options.known.add(to);
      await this.#add(`${to}-messages`, { from: id, messages: [{ kind: "left", why }] });
    }
  }

  /** Locks a blank registration, if there is one. The stalled ones before it are removed, and their queues later. */
  async #claim(): Promise<Job | undefined> {
    const { token, known } = this.#options;
    for (;;) {
      const job: Job | undefined = await this.#registry.getNextJob(token, { block: false });
      if (!job?.stalledCounter) return job;
      known.add(String(job.id));
      await job.moveToCompleted(null, token, false);
    }
  }

  async #list(): Promise<Map<string, Registration>> {
    const jobs = (await this.#queue("registry").getActive()) as Job[];
    return new Map(jobs.filter((job) => job.data.role && !job.stalledCounter).map((job) => [String(job.id), job.data]));
  }

  #refresh(): Promise<Map<string, Registration>> {
    return this.#listing.use(async () => {
      const live = await this.#list();
      this.#consuming.signal.throwIfAborted();
      // If the datastore was emptied, the peers' absence is not their fault.
      if (!live.has(this.id)) throw new Error("the registration is gone: the queue was emptied");
      for (const [id, other] of live) {
        if (other.role === this.#options.self.role || this.#peers.has(id)) continue;
        if (other.release === RELEASE) this.#addPeer(id, other);
        else this.#options.onOtherRelease(other);
      }
      // Through this process's own queue, so that the peer's last messages come first.
      const messages = [{ kind: "left", why: "stalled" }];
      for (const from of this.#peers.keys())
        if (!live.has(from)) await this.#add(`${this.id}-messages`, { from, messages });
      return live;
    });
  }

  /** Undefined if the sender has left. One that has just registered may not have been listed yet. */
  async #listenerOf(id: string): Promise<PeerListener | undefined> {
    if (!this.#peers.has(id)) await this.#refresh().catch(this.#fail);
    return this.#peers.get(id)?.listener;
  }

  #addPeer(id: string, registration: Registration): void {
    const add = async (queue: string, data: object) => {
      if (this.#peers.has(id)) await this.#add(`${id}-${queue}`, { from: this.id, ...data }).catch(this.#fail);
      return undefined;
    };
    const inOrder = new Semaphore(1);
    const outbox = new Batcher<Message>(MAX_BATCH, (messages) => inOrder.use(() => add("messages", { messages })));
    const tasks = new Batcher<Task>(MAX_BATCH, (batch) => {
      for (const task of batch) void add("tasks", { task, together: batch.length > 1 });
      return undefined;
    });
    const peer: Peer = {
      ...registration,
      send: (message) => void outbox.add(message),
      addTask: (task) => void tasks.add(task),
    };
    this.#options.known.add(id);
    // Set first, since `onPeer` may already send.
    this.#peers.set(id, { peer, outbox });
    this.#peers.set(id, { peer, outbox, listener: this.#options.onPeer(peer) });
  }

  #removePeer(id: string, why: Departure): void {
    const listener = this.#peers.get(id)?.listener;
    this.#peers.delete(id);
    listener?.onLeave(why);
  }

  /** Every process deletes the queues that it knew, since its own late job may have made one again. False if any is left. */
  async #sweep(live: ReadonlyMap<string, Registration>): Promise<boolean> {
    const { known } = this.#options;
    const dead = [...known].filter((id) => !live.has(id) && !this.#peers.has(id));
    for (const id of dead) {
      const names = [`${id}-tasks`, `${id}-messages`];
      const results = await Promise.allSettled(names.map((name) => this.#queue(name).obliterate({ force: true })));
      // Of two processes that delete a queue at once, one may fail. It tries again at its next sweep.
      if (results.some(({ status }) => status === "rejected")) continue;
      known.delete(id);
      for (const name of names)
        await this.#queue(name)
          .close()
          .finally(() => this.#queues.delete(name));
    }
    return !dead.some((id) => known.has(id));
  }

  /** The id is given because on PostgreSQL BullMQ would create a sequence for each queue. */
  #add(queue: string, data: object): Promise<unknown> {
    return this.#queue(queue).add("job", data, { jobId: randomUUID(), removeOnComplete: true, removeOnFail: true });
  }

  /** Only a queue's consumer writes its settings, and keeps few events, which nobody reads. */
  #queue(name: string, skipMetasUpdate = true): Queue {
    const { Queue, options } = this.#connection;
    const settings = { ...options, skipMetasUpdate, streams: { events: { maxLen: 10 } } };
    const queue =
      this.#queues.get(name) ?? new Queue(`${this.#options.namespace}-${name}`, settings).on("error", this.#fail);
    this.#queues.set(name, queue);
    return queue;
  }

  #worker(name: string, run: ((job: Job) => Promise<void>) | undefined, settings = {}) {
    this.#consuming.signal.throwIfAborted();
    const { Worker, options } = this.#connection;
    const defaults = { ...options, lockDuration: JOB_LOCK_MS, skipStalledCheck: run !== undefined, runRetryDelay: 100 };
    const worker = new Worker(this.#queue(name, false).name, run, { ...defaults, ...settings }).on("error", this.#fail);
    onAbort(this.#consuming.signal, () => {
      // A forced close does not end a wait for a job on a shared PostgreSQL connection.
      void Promise.allSettled([worker.close(true), worker.getBackend().disconnectBlocking(false)]);
    });
    return worker;
  }
}
