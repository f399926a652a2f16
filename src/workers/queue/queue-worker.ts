import { LRUCache } from "lru-cache";
import { type Notice, runTask, type Task, type TaskRunner } from "../transport.js";
import { Membership, type QueueOptions } from "./membership.js";
import type { Peer, PeerListener } from "./session.js";

/** Other servers learn only of the slots that stay taken this long, which spares them a message for every short task. */
const LOAD_DELAY_MS = 100;
const MAX_EARLY_CANCELS = 10_000;

export interface QueueWorkerOptions extends QueueOptions {
  /** For people. It need not be unique. */
  readonly name: string;
  readonly slots: number;
}

interface Server {
  readonly peer: Peer;
  readonly running: Map<string, Task>;
  /** As last reported to it. */
  othersBusy: number;
}

/** A worker's end of the queue. It offers its slots to every server, and BullMQ fills them in order of arrival. */
export class QueueWorker {
  readonly #runner: TaskRunner;
  readonly #slots: number;
  readonly #membership: Membership;
  readonly #servers = new Set<Server>();
  readonly #running = new Set<Promise<void>>();
  /** By task, the places that were cancelled before it started. A cancellation that comes after its end ages out. */
  readonly #earlyCancels = new LRUCache<string, readonly number[]>({ max: MAX_EARLY_CANCELS });
  #loadTimer: NodeJS.Timeout | undefined;
  #draining = false;

  constructor(runner: TaskRunner, options: QueueWorkerOptions) {
    const { name, slots } = options;
    this.#runner = runner;
    this.#slots = slots;
    this.#membership = new Membership(options, { role: "worker", name, slots }, (peer) => this.#onServer(peer));
  }

  get freeSlots(): number {
    return Math.max(0, this.#slots - this.#running.size);
  }

  get connected(): boolean {
    return this.#membership.connected;
  }

  start(): Promise<void> {
    return this.#membership.start();
  }

  /** Finishes the running tasks, and leaves the waiting ones to their servers. May follow a `start` that failed. */
  async close(): Promise<void> {
    this.#draining = true;
    for (const { peer, running } of this.#servers) peer.send({ kind: "draining", running: [...running.keys()] });
    await Promise.all(this.#running);
    clearTimeout(this.#loadTimer);
    await this.#membership.close();
  }

  #onServer(peer: Peer): PeerListener {
    const server: Server = { peer, running: new Map(), othersBusy: 0 };
    this.#servers.add(server);
    // A message from an unknown worker also makes a server read the registry at once.
    if (this.#draining) peer.send({ kind: "draining", running: [] });
    else this.#reportLoad(server);
    return {
      onTask: (task) => this.#run(server, task),
      onMessage: (message) => message.kind === "notice" && this.#onNotice(server, message.notice),
      onLeave: () => {
        this.#servers.delete(server);
        for (const { id, jobs } of server.running.values()) this.#cancel(id, [...jobs.keys()]);
      },
    };
  }

  #onNotice({ running }: Server, notice: Notice): void {
    if ("forget" in notice || running.has(notice.cancel.task)) return void this.#runner.onNotice(notice);
    const { task, places } = notice.cancel;
    this.#earlyCancels.set(task, [...(this.#earlyCancels.get(task) ?? []), ...places]);
  }

  #cancel(task: string, places: readonly number[]): void {
    if (places.length > 0) this.#runner.onNotice({ cancel: { task, places } });
  }

  async #run(server: Server, task: Task): Promise<void> {
    if (this.#draining) return;
    const cancelled = this.#earlyCancels.get(task.id) ?? [];
    this.#earlyCancels.delete(task.id);
    if (cancelled.length >= task.jobs.length)
      return server.peer.send({ kind: "reply", task: task.id, answers: [], last: true });
    const running = runTask(this.#runner, task, server.peer.send);
    this.#running.add(running);
    server.running.set(task.id, task);
    this.#cancel(task.id, cancelled);
    this.#loadTimer ??= setTimeout(() => {
      this.#loadTimer = undefined;
      for (const each of this.#servers) if (this.#othersBusy(each) > each.othersBusy) this.#reportLoad(each);
    }, LOAD_DELAY_MS);
    await running;
    this.#running.delete(running);
    server.running.delete(task.id);
    for (const each of this.#servers) if (this.#othersBusy(each) < each.othersBusy) this.#reportLoad(each);
  }

  #othersBusy({ running }: Server): number {
    return this.#running.size - running.size;
  }

  #reportLoad(server: Server): void {
    server.othersBusy = this.#othersBusy(server);
    server.peer.send({ kind: "load", othersBusy: server.othersBusy });
  }
}
