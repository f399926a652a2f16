import { randomUUID } from "node:crypto";
import {
  type Answer,
  type Notice,
  type RemoteWorker,
  type Task,
  type Transport,
  type TransportEvents,
  WorkerLost,
} from "../transport.js";
import { Exchange, type QueueOptions } from "./exchange.js";
import { type Ending, Link, route } from "./link.js";
import { FORMAT, type Item, type Message, type MessageOf, SERVERS, WORKERS } from "./messages.js";

const ENDINGS: Readonly<Record<Ending, string>> = {
  silent: "fell silent",
  interrupted: "was cut off by a failure of the queue",
  closed: "ended its link",
};

/** A server's end of the queue. It links up with every worker that announces itself. */
export class QueueTransport implements Transport {
  readonly #options: QueueOptions;
  readonly #exchange: Exchange;
  readonly #byAddress = new Map<string, QueuedWorker>();
  readonly #byLink = new Map<string, QueuedWorker>();
  #events: TransportEvents | undefined;
  #warnedOfFormat = false;

  constructor(options: QueueOptions) {
    this.#options = options;
    this.#exchange = new Exchange(options, SERVERS, (message) => this.#hear(message));
  }

  /** The names of the workers that answer. Undefined while the queue does not, so that nothing can be said of them. */
  answering(): Set<string> | undefined {
    if (!this.#exchange.delivers) return undefined;
    return new Set([...this.#byLink.values()].filter(({ state }) => state !== "opening").map(({ name }) => name));
  }

  async start(events: TransportEvents): Promise<void> {
    this.#events = events;
    await this.#exchange.open();
    await this.#exchange.send(WORKERS, { kind: "hello" });
  }

  async close(): Promise<void> {
    await this.#exchange.close([...this.#byLink.values()].map(({ link }) => link.close()));
  }

  #hear(message: Message): void {
    if (message.kind === "here") this.#meet(message);
    else if (message.kind === "frame" || message.kind === "end") {
      route(message, this.#byLink.get(message.link)?.link, this.#exchange);
    }
  }

  #meet(here: MessageOf<"here">): void {
    if (this.#byAddress.has(here.from) || !this.#events) return;
    const { log, timeoutMs } = this.#options;
    if (here.format !== FORMAT) {
      if (!this.#warnedOfFormat) log.warn({ worker: here.name }, "a worker of another version is not used");
      this.#warnedOfFormat = true;
      return;
    }
    const id = randomUUID();
    const link = new Link(this.#exchange, here.from, id, timeoutMs, {
      received: (items) => worker.receive(items),
      ended: (why) => {
        this.#byAddress.delete(here.from);
        this.#byLink.delete(id);
        if (worker.state === "joined" && why !== "closed") log.warn({ worker: here.name }, `a worker ${ENDINGS[why]}`);
        worker.lose(why);
      },
    });
    const worker: QueuedWorker = new QueuedWorker(here, link, this.#events);
    this.#byAddress.set(here.from, worker);
    this.#byLink.set(id, worker);
    void this.#exchange.send(here.from, { kind: "open", from: this.#exchange.address, link: id, timeoutMs });
  }
}

interface Running {
  answer(answers: readonly Answer[]): void;
  resolve(): void;
  reject(error: WorkerLost): void;
}

/** A worker, for as long as one link to it lasts. */
class QueuedWorker implements RemoteWorker {
  readonly id: string;
  readonly name: string;
  readonly slots: number;
  readonly link: Link;
  readonly #events: TransportEvents;
  readonly #running = new Map<string, Running>();
  othersBusy = 0;
  state: "opening" | "joined" | "left" = "opening";

  constructor({ from, name, slots }: MessageOf<"here">, link: Link, events: TransportEvents) {
    this.id = `${name}/${from.slice(0, 8)}`;
    this.name = name;
    this.slots = slots;
    this.link = link;
    this.#events = events;
  }

  run({ id, jobs }: Task, answer: Running["answer"]): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.state !== "joined")
        return reject(new WorkerLost(`the worker ${this.name} has left`, { blameless: true }));
      this.#running.set(id, { answer, resolve, reject });
      this.link.send({ kind: "task", id, jobs });
    });
  }

  tell(notice: Notice): void {
    this.link.send({ kind: "notice", notice });
  }

  receive(items: readonly Item[]): void {
    for (const item of items) this.#take(item);
    if (this.state !== "opening") return;
    this.state = "joined";
    this.#events.joined(this);
  }

  lose(why: Ending): void {
    this.#leave();
    const lost = new WorkerLost(`the worker ${this.name} ${ENDINGS[why]}`, { blameless: why !== "silent" });
    for (const { reject } of this.#running.values()) reject(lost);
    this.#running.clear();
  }

  #take(item: Item): void {
    if (item.kind === "answers") this.#running.get(item.task)?.answer(item.answers);
    else if (item.kind === "leaving") this.#leave();
    else if (item.kind === "load") {
      const freed = item.othersBusy < this.othersBusy;
      this.othersBusy = item.othersBusy;
      if (freed) this.#events.changed();
    } else if (item.kind === "done" || item.kind === "returned") {
      const running = this.#running.get(item.task);
      this.#running.delete(item.task);
      if (item.kind === "done") running?.resolve();
      else running?.reject(new WorkerLost(`the worker ${this.name} gave a task back`, { blameless: true }));
    }
  }

  #leave(): void {
    const hadJoined = this.state === "joined";
    this.state = "left";
    if (hadJoined) this.#events.left(this);
  }
}
