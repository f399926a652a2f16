import { type Changes, UNCHANGED } from "../../engine/statement.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { stringifyJson } from "../../protocol/json.js";
import type { InitialReport } from "../../protocol/types.js";
import type { Progress } from "../../store/backlog.js";
import { TriggerGone } from "../../store/errors.js";
import { abortable, untilAborted } from "../../util/abort.js";
import type { DuePoll } from "./executor.js";
import { type PollContext, StoredBaseline } from "./stored-baseline.js";

/**
 * The baseline of an unnamed polled query whose polls run in workers. It is in the store, so it outlives them, and moves
 * with each poll. What the caller has not committed waits there as one delta, into which later changes are merged.
 */
export class TransientBaseline {
  readonly #context: PollContext;
  readonly #host: string;
  readonly #reportInitial: InitialReport;
  #stored: Promise<{ number: number; baseline: StoredBaseline }> | undefined;
  /** The numbers of deltas: the last in the store, the last that the caller has committed, and the last removed. */
  #last = 0;
  #committed = 0;
  #removed = 0;

  /** `host` is the id of this server. Nothing is stored before the first poll. */
  constructor(context: PollContext, host: string, reportInitial: InitialReport) {
    this.#context = context;
    this.#host = host;
    this.#reportInitial = reportInitial === "with delta" ? "with delta" : "none";
  }

  /** The caller keeps the time limit, which it may change for one poll. */
  poll(poll: DuePoll, signal: AbortSignal): Promise<Changes> {
    return this.#poll(poll, signal).catch((error: unknown) => {
      if (!(error instanceof TriggerGone)) throw error;
      throw new RpcError(ErrorCode.store, "its baseline is no longer in the store; create the polled query again");
    });
  }

  update({ last }: Progress): void {
    this.#last = last;
  }

  async close(): Promise<void> {
    const stored = await this.#stored?.catch(() => undefined);
    if (!stored) return;
    await stored.baseline.close();
    // What is left behind is swept once this server is gone.
    this.#context.store.dropTransient(stored.number).catch(() => {});
  }

  async #poll(poll: DuePoll, signal: AbortSignal): Promise<Changes> {
    const { store } = this.#context;
    const { number, baseline } = await untilAborted(this.#open(poll), signal);
    const sent = this.#committed;
    if (sent > this.#removed) await untilAborted(store.discardDeltas(number, sent), signal);
    this.#removed = sent;
    const reports = { reportInitial: this.#reportInitial, reportUnchanged: false };
    await baseline.poll(poll, { ...reports, timelimit: undefined, maxBacklog: 1, sent }, signal);
    const head = this.#last > sent ? await untilAborted(store.peekDelta(number, sent), signal) : undefined;
    if (!head) return UNCHANGED;
    return {
      ...UNCHANGED,
      added: head.added,
      deleted: head.deleted,
      parts: (signal) => abortable(store.readDelta(head), signal),
      commit: () => {
        this.#committed = head.seq;
      },
    };
  }

  #open({ query, binding }: DuePoll) {
    this.#stored ??= this.#context.store.createTransient(this.#host, stringifyJson(query), stringifyJson(binding)).then(
      (row) => ({ number: row.number, baseline: new StoredBaseline(this.#context, row, this) }),
      (error: unknown) => {
        this.#stored = undefined;
        throw error;
      },
    );
    return this.#stored;
  }
}
