import { hostname } from "node:os";
import { PendingTasks, type RemoteWorker, type Transport, type TransportEvents, WorkerLost } from "../transport.js";
import { Membership, type QueueOptions } from "./membership.js";
import type { Departure, Peer, PeerListener } from "./session.js";

const DEPARTURES: Readonly<Record<Departure, string>> = {
  stalled: "fell silent",
  disconnected: "was cut off by a failure of the queue",
  closed: "has left",
};

/** A server's end of the queue. It uses every worker that is registered. */
export class QueueTransport implements Transport {
  readonly #options: QueueOptions;
  readonly #workers = new Set<Peer>();
  #membership: Membership | undefined;

  constructor(options: QueueOptions) {
    this.#options = options;
  }

  /** The names of the live workers. Undefined while the queue is down, when nothing is known of them. */
  liveWorkers(): Set<string> | undefined {
    return this.#membership?.connected ? new Set([...this.#workers].map(({ name }) => name)) : undefined;
  }

  async start(events: TransportEvents): Promise<void> {
    const self = { role: "server", name: `${hostname()}-${process.pid}`, slots: 0 } as const;
    this.#membership = new Membership(this.#options, self, (peer) => this.#onWorker(peer, events));
    await this.#membership.start();
  }

  async close(): Promise<void> {
    await this.#membership?.close();
  }

  #onWorker(peer: Peer, events: TransportEvents): PeerListener {
    const tasks = new PendingTasks();
    const loss = (why: Departure) =>
      new WorkerLost(`the worker ${peer.name} ${DEPARTURES[why]}`, { blameless: why !== "stalled" });
    let available = true;
    const worker: RemoteWorker & { othersBusy: number } = {
      slots: peer.slots,
      othersBusy: 0,
      run(task, answer) {
        if (!available) return Promise.reject(loss("closed"));
        peer.addTask(task);
        return tasks.add(task.id, answer);
      },
      notify: (notice) => peer.send({ kind: "notice", notice }),
    };
    const leave = (why: Departure, running?: readonly string[]) => {
      if (available) events.left(worker);
      available = false;
      tasks.rejectAll(loss(why), running);
    };
    this.#workers.add(peer);
    events.joined(worker);
    return {
      onMessage(message) {
        if (message.kind === "reply") tasks.onReply(message);
        else if (message.kind === "draining") leave("closed", message.running);
        else if (message.kind === "load") {
          worker.othersBusy = message.othersBusy;
          events.changed();
        }
      },
      onLeave: (why) => {
        this.#workers.delete(peer);
        if (available && why !== "closed") this.#options.log.warn({ worker: peer.name }, `a worker ${DEPARTURES[why]}`);
        leave(why);
      },
    };
  }
}
