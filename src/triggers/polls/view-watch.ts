import type { BoundStatement, Changes, CountedRow, Watch } from "../../engine/statement.js";
import { UNCHANGED } from "../../engine/statement.js";
import { reserve } from "../../live/memory.js";
import { partsOf } from "../../live/tables/delta-parts.js";
import type { Change } from "../../live/values/index.js";
import type { View } from "../../live/views/view.js";
import { type Views, withoutEmitClause } from "../../live/views/views.js";
import type { DeltaPart } from "../../protocol/delta.js";
import type { QueryText } from "../../protocol/types.js";
import type { Warn } from "../../util/warn.js";
import { triggerError } from "../definition.js";

/** Pending deltas are merged into their net change once the oldest has waited this long, or they hold so many rows. */
const MAX_LAG_MS = 5000;
const MAX_PENDING_ROWS = 100_000;
const MAX_FOLLOWING = 500;
const ENTRY_BYTES = 80;

/** A delta as the view gave it, or as the signed count of each row's text. */
type Difference = readonly Change[] | Map<string, number>;

export interface LiveTrigger {
  readonly views: Views;
  readonly warn: Warn;
  readonly name: string;
  readonly query: QueryText;
  /** It has a schedule, so it may read tables that do not report their changes. */
  readonly scheduled: boolean;
}

export type ChangeListener = Readonly<{ onChange(): void }>;

/** Throws unless the trigger's query can be maintained. It reads no rows. */
export async function checkLive(trigger: LiveTrigger, bound: BoundStatement, signal: AbortSignal) {
  const request = { bound, polled: trigger.scheduled, hasWindows: withoutEmitClause(trigger.query).hasWindows };
  const compiled = (await trigger.views.check(request, "live trigger", signal)).compile();
  // Closed windows are in no table, so after a restart their rows would be reported as deleted.
  if (compiled.ok && compiled.dataflow.window) {
    throw triggerError(
      trigger.name,
      "a live trigger cannot have windows that close; put them in a stream, and read that",
    );
  }
}

/**
 * The watch of a live trigger. A view maintains the result, and each poll takes the delta of one transaction from it
 * without running the query. A poll job then commits that as it would any other.
 */
export class ViewWatch implements Watch {
  readonly #view: View;
  readonly #trigger: LiveTrigger;
  readonly #loop: ChangeListener;
  /** The difference between the baseline and the result that `#pending` applies to. */
  #next: Difference | undefined;
  /** The deltas that are committed together with `#next`. */
  #following: Difference[] = [];
  #pending: { difference: Difference; since: number }[] = [];
  #pendingRows = 0;
  #stopListening: (() => void) | undefined;

  private constructor(view: View, trigger: LiveTrigger, loop: ChangeListener) {
    this.#view = view;
    this.#trigger = trigger;
    this.#loop = loop;
  }

  /** Its baseline is empty. The view takes the place of a schedule: it starts a poll of `loop` whenever there is news. */
  static async open(
    trigger: LiveTrigger,
    loop: ChangeListener,
    bound: BoundStatement,
    signal: AbortSignal,
  ): Promise<ViewWatch> {
    await checkLive(trigger, bound, signal);
    const view = await trigger.views.open({ bound, polled: trigger.scheduled, trailing: true }, signal);
    const watch = new ViewWatch(view, trigger, loop);
    view.label = `the trigger ${trigger.name}`;
    try {
      watch.#next = await watch.#listen();
      return watch;
    } catch (error) {
      view.close();
      throw error;
    }
  }

  /** A cached table that it read has left the cache, as after ALTER TABLE. Only a new view can go on. */
  get hasEnded(): boolean {
    return this.#view.inputs.some((table) => table.ended);
  }

  /** Reads the tables that do not report their changes again, and does not wait for them. */
  refresh(): void {
    void this.#view.poll();
  }

  /** Rows are compared as text, as the store compares them. */
  async restore(rows: AsyncIterable<readonly CountedRow[]>): Promise<void> {
    const net = this.#sum([await this.#listen()], reserve);
    for await (const page of rows) for (const [row, copies] of page) add(net, row, -copies);
    this.#next = net;
  }

  async poll(): Promise<Changes> {
    const difference = this.#next ?? this.#takePending();
    if (!difference && this.#view.failure) throw this.#view.failure;
    if (!difference) return UNCHANGED;
    this.#next = difference;
    const parts = () => this.#partsOf(difference);
    return {
      ...UNCHANGED,
      ...sizeOf([difference]),
      async *parts() {
        yield* parts();
      },
      commit: () => {
        [this.#next, this.#following] = [undefined, []];
        if (this.#pending.length > 0 || this.#view.failure) this.#loop.onChange();
      },
    };
  }

  /** Adds pending deltas to the last poll's, up to `max` in all. Its `commit` covers them too. */
  takeFollowing(max: number) {
    const following = this.#following;
    while (following.length < Math.min(max, MAX_FOLLOWING) && this.#pending.length > 0) {
      const difference = this.#takePending() as Difference;
      // A merge can leave nothing.
      if (!(difference instanceof Map) || difference.size > 0) following.push(difference);
    }
    const deltas = following.map((difference) => ({ [Symbol.iterator]: () => this.#partsOf(difference) }));
    return { ...sizeOf(following), deltas };
  }

  async close(): Promise<void> {
    this.#view.close();
  }

  /** Gives the result now, to which the pending deltas from then on apply. */
  async #listen(): Promise<readonly Change[]> {
    let result: readonly Change[] = [];
    this.#stopListening?.();
    this.#stopListening = await this.#view.listen({
      onStart: (rows) => {
        result = rows;
        [this.#following, this.#pending, this.#pendingRows] = [[], [], 0];
      },
      onChange: (difference) => {
        this.#pendingRows += difference.length;
        const count = this.#pending.push({ difference, since: performance.now() });
        if (count > 1 && this.#pendingRows > MAX_PENDING_ROWS) this.#mergePending();
        this.#loop.onChange();
      },
      onError: () => this.#loop.onChange(),
      onRecover: () => this.#loop.onChange(),
    });
    return result;
  }

  #takePending(): Difference | undefined {
    const [first, second] = this.#pending;
    if (first && second && performance.now() - first.since > MAX_LAG_MS) this.#mergePending();
    const difference = this.#pending.shift()?.difference;
    if (difference && !(difference instanceof Map)) this.#pendingRows -= difference.length;
    return difference;
  }

  /** The net change is never larger than the old result and the new one together. */
  #mergePending(): void {
    const { name, warn } = this.#trigger;
    const problem = `the store is behind, so ${this.#pending.length} deltas were merged into their net change`;
    warn(triggerError(name, problem).message, { trigger: name });
    const difference = this.#sum(this.#pending.map((pending) => pending.difference));
    [this.#pending, this.#pendingRows] = [[{ difference, since: this.#pending[0]?.since ?? 0 }], 0];
  }

  /** Only the first may be a sum already, and it is added to in place. */
  #sum(differences: readonly Difference[], allocate?: (bytes: number) => void): Map<string, number> {
    const [first] = differences;
    const net = first instanceof Map ? first : new Map<string, number>();
    for (const difference of differences) {
      for (const { row, weight } of difference instanceof Map ? [] : difference) {
        const text = this.#view.output.codec.toJson(row);
        allocate?.(ENTRY_BYTES + text.length);
        add(net, text, weight);
      }
    }
    return net;
  }

  #partsOf(difference: Difference): Generator<DeltaPart> {
    if (!(difference instanceof Map)) return partsOf(difference, this.#view.output.codec);
    const changes = Array.from(difference, ([text, weight]) => ({ row: [text], weight }));
    return partsOf(changes, { toJson: ([text]) => text as string });
  }
}

function sizeOf(differences: readonly Difference[]): Pick<Changes, "added" | "deleted"> {
  const size = { added: 0, deleted: 0 };
  for (const difference of differences) {
    for (const count of difference instanceof Map ? difference.values() : difference.map(({ weight }) => weight)) {
      size[count > 0 ? "added" : "deleted"] += Math.abs(count);
    }
  }
  return size;
}

function add(counts: Map<string, number>, row: string, count: number): void {
  const sum = (counts.get(row) ?? 0) + count;
  if (sum === 0) counts.delete(row);
  else counts.set(row, sum);
}
