import { hash, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../../protocol/errors.js";
import { linkedController, untilAborted } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import type { WorkerLog } from "../transport.js";
import { type Connection, type Datastore, loadDatastore } from "./datastore.js";
import { RELEASE, type Registration, Session, type SessionOptions } from "./session.js";

const CLOSE_TIMEOUT_MS = 2000;
/** A short failover timeout is no reason to give up a connection that is only busy. */
const MIN_QUERY_TIMEOUT_MS = 5000;
/** How often a process that has peers looks for those of the first release. One that has none looks every timeout. */
const RELAY_CHECK_MS = 60_000;

export interface QueueOptions {
  /** Of a Redis or a PostgreSQL. */
  readonly url: string;
  /** Processes with different stores can share a queue, and never meet. */
  readonly storeId: string;
  /** The failover timeout. */
  readonly timeoutMs: number;
  readonly log: WorkerLog;
}

/** Keeps a server or a worker registered. After any failure it starts a new session, on new connections. */
export class Membership {
  readonly #options: QueueOptions;
  readonly #sessionOptions: SessionOptions;
  readonly #queryTimeoutMs: number;
  readonly #closing = linkedController();
  readonly #refused = new Set<string>();
  #current: { connection: Connection; session: Session; life: AbortController } | undefined;
  #lastId: string | undefined;
  #running: Promise<void> | undefined;
  #relayCheckedAt = Number.NEGATIVE_INFINITY;

  constructor(
    options: QueueOptions,
    self: Pick<Registration, "role" | "name" | "slots">,
    onPeer: SessionOptions["onPeer"],
  ) {
    this.#options = options;
    this.#queryTimeoutMs = Math.max(options.timeoutMs, MIN_QUERY_TIMEOUT_MS);
    this.#sessionOptions = {
      namespace: hash("sha256", options.storeId).slice(0, 16),
      self: { ...self, release: RELEASE, timeoutMs: options.timeoutMs },
      token: randomUUID(),
      known: new Set(),
      onPeer,
      onOtherRelease: ({ role, name, release }) => this.#refuse(role, name, `release ${release}`),
    };
  }

  get connected(): boolean {
    return this.#current?.life.signal.aborted === false;
  }

  async start(): Promise<void> {
    const datastore = await loadDatastore(this.#options.url);
    await this.#connect(datastore).catch((error) => Promise.reject(new Error(describe(datastore, error))));
    this.#running = this.#keepRegistered(datastore);
  }

  /** The datastore cannot hold this up for long. */
  async close(): Promise<void> {
    this.#closing.abort();
    const timer = setTimeout(() => this.#current?.life.abort(), CLOSE_TIMEOUT_MS);
    await this.#running;
    const current = this.connected && this.#current;
    if (current) await untilAborted(current.session.close(), current.life.signal).catch(() => {});
    this.#current?.life.abort();
    clearTimeout(timer);
  }

  async #connect(datastore: Datastore): Promise<void> {
    const life = linkedController(this.#closing.signal);
    const register = async () => {
      const connection = await datastore.connect(life, this.#queryTimeoutMs);
      const session = new Session(connection, life, this.#sessionOptions);
      await session.register(this.#lastId).finally(() => (this.#lastId = session.id || this.#lastId));
      this.#current = { connection, session, life };
    };
    await within(datastore.connectMs + this.#queryTimeoutMs, life, register()).finally(life.detach);
  }

  async #keepRegistered(datastore: Datastore): Promise<void> {
    const { log, timeoutMs } = this.#options;
    const { signal } = this.#closing;
    const backoff = new Backoff(50, timeoutMs / 5);
    let lastProblem = "";
    while (!signal.aborted) {
      try {
        if (lastProblem) await this.#connect(datastore).then(() => log.info({}, "the queue is back"));
        lastProblem = "";
        await this.#renewUntilFailure(backoff);
      } catch (error) {
        const problem = describe(datastore, error);
        if (problem !== lastProblem && !signal.aborted) log.warn({}, problem);
        lastProblem = problem;
        await backoff.wait(signal);
      }
    }
  }

  async #renewUntilFailure(backoff: Backoff): Promise<void> {
    while (this.#current) {
      const { connection, session, life } = this.#current;
      await within(this.#queryTimeoutMs, life, session.renew());
      backoff.reset();
      if (performance.now() - this.#relayCheckedAt > (session.hasPeers ? RELAY_CHECK_MS : this.#options.timeoutMs)) {
        this.#relayCheckedAt = performance.now();
        this.#checkRelay(connection).catch(() => {});
      }
      await sleep(session.intervalMs, undefined, { signal: this.#closing.signal });
    }
  }

  /** The first release has no registration: its processes are nodes of BullMQ's relay, named after their role. */
  async #checkRelay(connection: Connection): Promise<void> {
    const { namespace, self } = this.#sessionOptions;
    const otherRole = self.role === "server" ? "worker" : "server";
    const relay = connection.openRelay(namespace);
    try {
      await relay.waitUntilReady();
      for (const { info, leaseUntil } of await relay.getNodes(0, -1)) {
        if (info.name !== `triggerware ${otherRole}s` || leaseUntil < Date.now()) continue;
        this.#refuse(otherRole, `${info.host}-${info.pid}`, "an earlier release (protocol 1)");
        if (otherRole === "worker") continue;
        // A server of that release answers this by logging that a worker has another version.
        const greeting = JSON.stringify({ kind: "here", from: "none", format: 2, name: self.name, slots: self.slots });
        await relay.publish("servers", greeting, { ts: Date.now(), retainMs: 0, maxSize: 2 ** 20 });
      }
    } finally {
      await relay.close();
    }
  }

  #refuse(role: string, name: string, release: string): void {
    const key = `${name} ${release}`;
    if (this.#refused.has(key)) return;
    this.#refused.add(key);
    const problem = `it runs ${release}, and this process runs ${RELEASE}. Servers and workers must be of one release`;
    this.#options.log.warn({ peer: name }, `a ${role} of another version is not used: ${problem}`);
  }
}

const describe = ({ description }: Datastore, error: unknown) =>
  `cannot use the queue (${description}): ${messageOf(error)}`;

/** Aborts `life` if `work` fails or takes longer than `ms`, and then rejects with the first reason for an abort. */
function within(ms: number, life: AbortController, work: Promise<void>): Promise<void> {
  const timer = setTimeout(() => life.abort(new Error("no answer in time")), ms);
  return untilAborted(
    work.catch((error) => life.abort(error)),
    life.signal,
  ).finally(() => clearTimeout(timer));
}
