import { hash, randomUUID } from "node:crypto";
import type { Relay } from "bullmq";
import { messageOf } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import { type Connect, type Connection, loadDatastore } from "./datastore.js";
import { BEATS, type Message, readMessage } from "./messages.js";

const JOIN_MS = 5000;
const CLOSE_MS = 2000;
/** A short failover timeout is no reason to give up a connection that is only busy. */
const MIN_TIMEOUT_MS = 5000;
const MAX_MESSAGE_BYTES = 64 * 2 ** 20;

export interface QueueOptions {
  /** Of a Redis or a PostgreSQL. */
  readonly url: string;
  /** Those with different stores can share a queue, and never meet. */
  readonly storeId: string;
  /** For how long a peer may be silent. */
  readonly timeoutMs: number;
  readonly log: Readonly<Record<"info" | "warn", (fields: object, message: string) => void>>;
}

interface Node {
  readonly connection: Connection;
  readonly relay: Relay<unknown>;
}

/**
 * An address on BullMQ's relay, which keeps a bounded inbox for each node, and sweeps away the nodes that fall silent.
 * Any message may be lost. Whatever goes wrong with the datastore, the cure is a new node under the same address.
 */
export class Exchange {
  readonly address = randomUUID();
  readonly #options: QueueOptions;
  readonly #group: string;
  readonly #hear: (message: Message) => void;
  readonly #closed = new AbortController();
  readonly #patienceMs: number;
  #node: Node | undefined;
  #connecting: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** Counted in beats, so that a pause of this process is not held against the queue. */
  #unechoed = 0;
  #lastProblem = "";
  #description = "";

  /** It hears what is sent to its address, and to `group`. */
  constructor(options: QueueOptions, group: string, hear: (message: Message) => void) {
    this.#options = options;
    this.#group = group;
    this.#hear = hear;
    this.#patienceMs = Math.max(options.timeoutMs, MIN_TIMEOUT_MS);
  }

  get connected(): boolean {
    return this.#node !== undefined;
  }

  /** The queue has delivered of late, so a peer's silence is its own. */
  get delivers(): boolean {
    return this.connected && this.#unechoed <= 2;
  }

  async open(): Promise<void> {
    const { connect, description } = await loadDatastore(this.#options.url);
    this.#description = description;
    await this.#connect(connect).catch((error) => {
      throw new Error(this.#describe(error));
    });
    this.#timer = setInterval(() => this.#beat(connect), this.#options.timeoutMs / BEATS);
  }

  /** Whether it has reached an inbox. Never rejects. */
  async send(to: string, message: Message): Promise<boolean> {
    const node = this.#node;
    try {
      return node !== undefined && (await node.relay.publish(to, message)).nodes > 0;
    } catch (error) {
      this.#fail(node, error);
      return false;
    }
  }

  /** `last` is what is still being sent. Neither it nor the datastore can hold this up for long. */
  async close(last: readonly Promise<unknown>[] = []): Promise<void> {
    clearInterval(this.#timer);
    this.#closed.abort();
    await this.#connecting;
    const patience = AbortSignal.timeout(CLOSE_MS);
    await untilAborted(Promise.all(last), patience).catch(() => {});
    const node = this.#node;
    this.#node = undefined;
    if (!node) return;
    await untilAborted(node.relay.close(), patience).catch(() => {});
    node.connection.cut();
  }

  async #connect(connect: Connect): Promise<void> {
    const beatMs = Math.ceil(this.#options.timeoutMs / BEATS);
    const connection = connect({
      namespace: hash("sha256", this.#options.storeId).slice(0, 16),
      name: `triggerware ${this.#group}`,
      leaseDuration: Math.ceil(2 * this.#patienceMs),
      heartbeatInterval: beatMs,
      blockTimeout: beatMs,
      maxMessageSize: MAX_MESSAGE_BYTES,
    });
    const attempt = linkedController(this.#closed.signal);
    const timer = setTimeout(() => attempt.abort(new Error("no answer in time")), connection.connectMs + JOIN_MS);
    try {
      this.#node = await untilAborted(this.#join(connection), attempt.signal);
      this.#unechoed = 0;
    } catch (error) {
      discard(connection);
      throw error;
    } finally {
      clearTimeout(timer);
      attempt.detach();
    }
  }

  async #join(connection: Connection): Promise<Node> {
    const relay = await connection.relay;
    const node = { connection, relay };
    relay.on("error", (error) => this.#fail(node, error));
    for (const topic of [this.address, this.#group]) await relay.subscribe(topic, ({ data }) => this.#receive(data));
    return node;
  }

  #receive(data: unknown): void {
    const message = readMessage(data);
    if (message?.kind === "echo") this.#unechoed = 0;
    else if (message && !this.#closed.signal.aborted) this.#hear(message);
  }

  #beat(connect: Connect): void {
    if (!this.#node) this.#connecting ??= this.#reconnect(connect);
    else if (++this.#unechoed * (this.#options.timeoutMs / BEATS) > this.#patienceMs) {
      this.#fail(this.#node, new Error("it has stopped delivering"));
    } else void this.send(this.address, { kind: "echo" });
  }

  async #reconnect(connect: Connect): Promise<void> {
    try {
      await this.#connect(connect);
      this.#lastProblem = "";
      this.#options.log.info({}, "the queue is back");
    } catch (error) {
      this.#report(error);
    }
    this.#connecting = undefined;
  }

  #fail(node: Node | undefined, error: unknown): void {
    if (!node || node !== this.#node) return;
    this.#node = undefined;
    discard(node.connection);
    this.#report(error);
  }

  #report(error: unknown): void {
    const problem = this.#describe(error);
    if (problem !== this.#lastProblem && !this.#closed.signal.aborted) this.#options.log.warn({}, problem);
    this.#lastProblem = problem;
  }

  #describe(error: unknown): string {
    return `cannot use the queue (${this.#description}): ${messageOf(error)}`;
  }
}

function discard(connection: Connection): void {
  connection.relay.then((relay) => relay.close()).catch(() => {});
  connection.cut();
}
