import { type Changes, UNCHANGED, type Watch } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import { TriggerGone } from "../../store/errors.js";
import { untilAborted } from "../../util/abort.js";
import type { PollSettings } from "../poller.js";
import type { Dependencies } from "./definition.js";
import { Polling } from "./polling.js";
import { abortable } from "./queue.js";
import type { Subject } from "./stored-watch.js";

export type TransientSettings = Pick<PollSettings, "reportInitial" | "timelimit">;

/**
 * The watch of an unnamed polled query whose polls run in workers. Its baseline is in the store, so it outlives them, and
 * moves with each poll. What the caller has not committed waits there as one delta, into which later changes are merged.
 */
export class TransientWatch implements Watch {
  readonly #deps: Dependencies;
  readonly #host: string;
  readonly #subject: Subject;
  readonly #settings: TransientSettings;
  #stored: Promise<{ number: number; polling: Polling }> | undefined;
  /** The numbers of deltas: the last in the store, the last that the caller has committed, and the last removed. */
  #last = 0;
  #taken = 0;
  #removed = 0;

  /** `host` is the id of this server. Nothing is stored before the first poll. */
  constructor(deps: Dependencies, host: string, subject: Subject, settings: TransientSettings) {
    this.#deps = deps;
    this.#host = host;
    this.#subject = subject;
    this.#settings = settings;
  }

  restore(): Promise<void> {
    return Promise.reject(new Error("a baseline in the store cannot be restored"));
  }

  /** The caller keeps the time limit, which it may change for one poll. */
  async poll(signal: AbortSignal, dueAt = this.#deps.clock.elapsed()): Promise<Changes> {
    try {
      return await this.#poll(dueAt, signal);
    } catch (error) {
      if (!(error instanceof TriggerGone)) throw error;
      throw new RpcError(ErrorCode.store, "its baseline is no longer in the store; create the polled query again");
    }
  }

  async close(): Promise<void> {
    const stored = await this.#stored?.catch(() => undefined);
    if (!stored) return;
    await stored.polling.close();
    // What is left behind is swept once this server is gone.
    this.#deps.store.dropTransient(stored.number).catch(() => {});
  }

  async #poll(dueAt: number, signal: AbortSignal): Promise<Changes> {
    const { store } = this.#deps;
    const { number, polling } = await untilAborted(this.#open(), signal);
    const taken = this.#taken;
    if (taken > this.#removed) await untilAborted(store.discardDeltas(number, taken), signal);
    this.#removed = taken;
    const reportInitial = this.#settings.reportInitial === "with delta" ? "with delta" : "none";
    const terms = { timelimit: undefined, reportInitial, reportUnchanged: false, maxBacklog: 1, sent: taken } as const;
    await polling.poll({ ...this.#subject, named: false, dueAt }, terms, signal);
    const head = this.#last > taken ? await untilAborted(store.peekDelta(number, taken), signal) : undefined;
    if (!head) return UNCHANGED;
    return {
      ...UNCHANGED,
      added: head.added,
      deleted: head.deleted,
      parts: (signal) => abortable(store.deltaRows(head), signal),
      commit: () => {
        this.#taken = head.seq;
      },
    };
  }

  #open(): Promise<{ number: number; polling: Polling }> {
    const { query, binding } = this.#subject;
    this.#stored ??= this.#deps.store.createTransient(this.#host, stringifyJson(query), stringifyJson(binding)).then(
      (row) => {
        const polling = new Polling(this.#deps, row, ({ last }) => {
          this.#last = last;
        });
        return { number: row.number, polling };
      },
      (error: unknown) => {
        this.#stored = undefined;
        throw error;
      },
    );
    return this.#stored;
  }
}
