import type { Notice, Task, TaskRunner } from "../transport.js";
import { Exchange, type QueueOptions } from "./exchange.js";
import { Link, route } from "./link.js";
import { BEATS, FORMAT, type Item, type Message, type MessageOf, SERVERS, WORKERS } from "./messages.js";

/** Other servers hear only of the slots that stay taken this long, which spares them news of every short task. */
const BUSY_NEWS_MS = 100;

export interface QueueWorkerOptions extends QueueOptions {
  /** For people. It need not be unique. */
  readonly name: string;
  readonly slots: number;
}

interface Server {
  readonly link: Link;
  /** Those of its tasks that run or wait. */
  readonly tasks: Map<string, Held>;
  /** What it was last told. */
  othersBusy: number;
}

interface Held {
  readonly server: Server;
  readonly task: Task;
  /** The jobs that were cancelled while it waited. */
  readonly cancelled: Set<number>;
}

/** A worker's end of the queue. It offers its slots to every server, and gives them out in order of arrival. */
export class QueueWorker {
  readonly #options: QueueWorkerOptions;
  readonly #runner: TaskRunner;
  readonly #exchange: Exchange;
  readonly #servers = new Map<string, Server>();
  /** Two servers may have seen the same free slot. */
  readonly #waiting = new Set<Held>();
  readonly #running = new Set<Promise<void>>();
  #announcing: NodeJS.Timeout | undefined;
  #busyNews: NodeJS.Timeout | undefined;
  #leaving = false;

  constructor(runner: TaskRunner, options: QueueWorkerOptions) {
    this.#runner = runner;
    this.#options = options;
    this.#exchange = new Exchange(options, WORKERS, (message) => this.#hear(message));
  }

  get freeSlots(): number {
    return this.#options.slots - this.#running.size;
  }

  get connected(): boolean {
    return this.#exchange.connected;
  }

  async start(): Promise<void> {
    await this.#exchange.open();
    this.#announcing = setInterval(() => this.#announce(), this.#options.timeoutMs / BEATS);
    await this.#announce();
  }

  /** Takes no more tasks, gives back those that have not begun, and finishes the rest. Also after a failed `start`. */
  async close(): Promise<void> {
    this.#leaving = true;
    clearInterval(this.#announcing);
    for (const { link } of this.#servers.values()) link.send({ kind: "leaving" });
    for (const held of this.#waiting) this.#giveBack(held);
    await Promise.all(this.#running);
    clearTimeout(this.#busyNews);
    await this.#exchange.close([...this.#servers.values()].map(({ link }) => link.close()));
  }

  async #announce(): Promise<void> {
    if (this.#leaving) return;
    const { name, slots } = this.#options;
    await this.#exchange.send(SERVERS, { kind: "here", from: this.#exchange.address, format: FORMAT, name, slots });
  }

  #hear(message: Message): void {
    if (message.kind === "hello") void this.#announce();
    else if (message.kind === "open") this.#open(message);
    else if (message.kind === "frame" || message.kind === "end") {
      route(message, this.#servers.get(message.link)?.link, this.#exchange);
    }
  }

  #open({ from, link: id, timeoutMs }: MessageOf<"open">): void {
    if (this.#leaving || this.#servers.has(id)) return;
    const link = new Link(this.#exchange, from, id, timeoutMs, {
      received: (items) => {
        for (const item of items) this.#take(server, item);
      },
      ended: () => {
        this.#servers.delete(id);
        // Nobody would hear their answers.
        for (const { task } of server.tasks.values()) {
          this.#notice(server, { cancel: { task: task.id, places: [...task.jobs.keys()] } });
        }
      },
    });
    const server: Server = { link, tasks: new Map(), othersBusy: 0 };
    this.#servers.set(id, server);
    this.#tellLoad(server);
  }

  #take(server: Server, item: Item): void {
    if (item.kind === "notice") this.#notice(server, item.notice);
    if (item.kind !== "task") return;
    const held = { server, task: { id: item.id, jobs: item.jobs }, cancelled: new Set<number>() };
    server.tasks.set(item.id, held);
    if (this.#leaving) this.#giveBack(held);
    else if (this.freeSlots === 0) this.#waiting.add(held);
    else this.#run(held);
    this.#busyNews ??= setTimeout(() => {
      this.#busyNews = undefined;
      for (const each of this.#servers.values()) if (this.#othersBusy(each) > each.othersBusy) this.#tellLoad(each);
    }, BUSY_NEWS_MS);
  }

  #notice(server: Server, notice: Notice): void {
    const held = "cancel" in notice ? server.tasks.get(notice.cancel.task) : undefined;
    if (!("cancel" in notice && held && this.#waiting.has(held))) return void this.#runner.onNotice(notice);
    for (const place of notice.cancel.places) held.cancelled.add(place);
    if (held.cancelled.size >= held.task.jobs.length) this.#giveBack(held);
  }

  #run(held: Held): void {
    const { server, task, cancelled } = held;
    const running = this.#runner
      .run(task, (answers) => server.link.send({ kind: "answers", task: task.id, answers }))
      .then(() => {
        this.#running.delete(running);
        const [next] = this.#waiting;
        if (next && this.#waiting.delete(next)) this.#run(next);
        this.#release(held, "done");
      });
    this.#running.add(running);
    if (cancelled.size > 0) this.#runner.onNotice({ cancel: { task: task.id, places: [...cancelled] } });
  }

  #giveBack(held: Held): void {
    this.#waiting.delete(held);
    this.#release(held, "returned");
  }

  #release({ server, task }: Held, kind: "done" | "returned"): void {
    server.tasks.delete(task.id);
    for (const each of this.#servers.values()) if (this.#othersBusy(each) < each.othersBusy) this.#tellLoad(each);
    server.link.send({ kind, task: task.id });
  }

  #othersBusy({ tasks }: Server): number {
    return Math.min(this.#running.size + this.#waiting.size - tasks.size, this.#options.slots);
  }

  #tellLoad(server: Server): void {
    server.othersBusy = this.#othersBusy(server);
    server.link.send({ kind: "load", othersBusy: server.othersBusy });
  }
}
