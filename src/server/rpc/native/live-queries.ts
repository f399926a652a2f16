import type { ResultColumn } from "../../../engine/statement.js";
import { inPieces } from "../../../feed/delta.js";
import type { Outbox } from "../../../feed/outbox.js";
import { partsOf } from "../../../live/delta-parts.js";
import { Follower } from "../../../live/follower.js";
import type { Live } from "../../../live/live.js";
import type { Change } from "../../../live/values/index.js";
import type { View } from "../../../live/views/view.js";
import type { RpcError } from "../../../protocol/errors.js";
import { rawArray } from "../../../protocol/messages.js";
import type { QueryText } from "../../../protocol/types.js";
import type { PollSettings } from "../../../triggers/poller.js";

const PIECE_BYTES = 1 << 20;

export interface LiveQueryOptions {
  readonly query: QueryText;
  readonly columns: readonly ResultColumn[];
  readonly reportInitial: PollSettings["reportInitial"];
  readonly outbox: Outbox;
  notify(members: object): void;
  /** It has to end, for this reason. The caller closes it. */
  ended(reason: unknown): void;
}

/** Sends one client the deltas of a view, which it owns. */
export class LiveQuery {
  readonly id: number;
  readonly #view: View;
  readonly #options: LiveQueryOptions;
  readonly #follower: Follower;
  readonly #stops: (() => void)[];
  #closed = false;

  constructor(view: View, live: Live, options: LiveQueryOptions) {
    const { query, columns, ended } = options;
    const { incremental, inputs } = view;
    const { id, remove } = live.running.add({ kind: "live", query, columns, incremental, inputs, cancel: ended });
    this.id = id;
    view.label = `the live query ${id}`;
    this.#view = view;
    this.#options = options;
    this.#follower = new Follower(live.pipeline, inputs, ended);
    this.#stops = [remove, () => this.#follower.close(), () => view.close()];
  }

  /** From here on every change is kept for the client. */
  async listen(): Promise<void> {
    const { reportInitial, outbox, notify } = this.#options;
    await this.#view.listen({
      started: (rows, { time }) => {
        if (reportInitial !== "none") this.#push(reportInitial === "with delta" ? rows : [], time, true);
      },
      changed: (delta, { time }) => this.#push(delta, time, false),
      failed: (error, { time }) =>
        this.#follower.push([], async (signal) => {
          await outbox.drained(signal);
          if (!signal.aborted) notify(failureMembers(error, time));
        }),
    });
  }

  /** Call it once the reply has been sent. `schedule` starts the polls, and returns the function that stops them. */
  start(schedule: (poll: () => void) => () => void): void {
    if (this.#closed) return;
    this.#follower.start();
    this.#stops.push(schedule(() => void this.#view.poll()));
  }

  close(): undefined {
    this.#closed = true;
    for (const stop of this.#stops.splice(0)) stop();
  }

  #push(changes: readonly Change[], time: Date, initial: boolean): void {
    const { outbox, notify } = this.#options;
    this.#follower.push(changes, async (signal) => {
      await outbox.drained(signal);
      for await (const { added, deleted, more } of inPieces(partsOf(changes, this.#view.output.codec), PIECE_BYTES)) {
        if (outbox.isFull) await outbox.drained(signal);
        signal.throwIfAborted();
        const delta = { added: rawArray(added), deleted: rawArray(deleted) };
        notify({
          timestamp: time.toISOString(),
          delta,
          more: more || undefined,
          initial: (initial && !more) || undefined,
        });
      }
    });
  }
}

export function failureMembers({ message, code, data }: RpcError, time: Date): object {
  return { timestamp: time.toISOString(), error: message, code, data };
}
