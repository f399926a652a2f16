import type { ResultColumn } from "../../../engine/statement.js";
import type { Delta, Subscriber } from "../../../feed/delta.js";
import { partsOf } from "../../../live/delta-parts.js";
import type { Live } from "../../../live/live.js";
import { SubscriberBuffer } from "../../../live/subscriber-buffer.js";
import type { Change } from "../../../live/values/index.js";
import type { View } from "../../../live/views/view.js";
import type { RpcError } from "../../../protocol/errors.js";
import type { InitialReport, QueryText } from "../../../protocol/types.js";

export interface LiveQueryOptions {
  readonly query: QueryText;
  readonly columns: readonly ResultColumn[];
  readonly reportInitial: InitialReport;
  readonly subscriber: Subscriber;
  /** The query has to end, for this reason. The caller closes it. */
  ended(reason: unknown): void;
}

type Message = Delta | Readonly<{ time: Date; error: RpcError }>;

/** Sends one client the deltas of a view, which it owns. */
export class LiveQuery {
  readonly id: number;
  readonly #view: View;
  readonly #options: LiveQueryOptions;
  readonly #buffer: SubscriberBuffer<Message>;
  readonly #stops: (() => void)[];
  #deltas = 0;
  #closed = false;

  constructor(view: View, live: Live, options: LiveQueryOptions) {
    const { query, columns, subscriber, ended } = options;
    const { incremental, inputs } = view;
    const { id, remove } = live.running.add({ kind: "live", query, columns, incremental, inputs, cancel: ended });
    this.id = id;
    view.label = `the live query ${id}`;
    this.#view = view;
    this.#options = options;
    this.#buffer = new SubscriberBuffer(live.pipeline, inputs, {
      send: (message, signal) =>
        "error" in message
          ? subscriber.failed(message.time, message.error, signal)
          : subscriber.deliver(message, signal),
      onDisconnect: ended,
    });
    this.#stops = [remove, () => this.#buffer.close(), () => view.close()];
  }

  /** From here on every change is kept for the client. */
  async listen(): Promise<void> {
    const { reportInitial } = this.#options;
    await this.#view.listen({
      started: (rows, { time }) => {
        if (reportInitial !== "none") this.#push(reportInitial === "with delta" ? rows : [], time, true);
      },
      changed: (delta, { time }) => this.#push(delta, time, false),
      failed: (error, { time }) => this.#buffer.push({ time, error }, []),
    });
  }

  /** Call it once the reply has been sent. `schedule` starts the polls, and returns the function that stops them. */
  start(schedule: (poll: () => void) => () => void): void {
    if (this.#closed) return;
    this.#buffer.start();
    this.#stops.push(schedule(() => void this.#view.poll()));
  }

  close(): undefined {
    this.#closed = true;
    for (const stop of this.#stops.splice(0)) stop();
  }

  #push(changes: readonly Change[], time: Date, initial: boolean): void {
    const parts = () => partsOf(changes, this.#view.output.codec);
    this.#buffer.push({ seq: ++this.#deltas, time, initial, parts }, changes);
  }
}

export function failureMembers({ message, code, data }: RpcError, time: Date): object {
  return { timestamp: time.toISOString(), error: message, code, data };
}
