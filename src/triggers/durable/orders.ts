import type { Engine } from "../../engine/engine.js";
import { folded, LIVE } from "../../live/names.js";
import type { ErrorCode, ErrorData } from "../../protocol/errors.js";
import type { Progress } from "../../store/backlog.js";
import type { PollSettings } from "../poller.js";
import type { Binding, TriggerQuery } from "./definition.js";

/** One attempt at a poll of a baseline in the store. It is plain JSON, with no query and nothing secret in it. */
export interface PollJob extends Omit<PollSettings, "schedule"> {
  readonly number: number;
  readonly id: string;
  /** It commits only while the store has this epoch. */
  readonly epoch: number;
  /** The time of its delta, in milliseconds since 1970. */
  readonly time: number;
  readonly maxBacklog: number;
  /** The last delta that the server has sent. */
  readonly sent: number;
}

/** The numbers of rows in the delta that a poll committed, if it did. */
export type DeltaSize = Readonly<{ added: number; deleted: number }> | undefined;

/** What came of an order, as plain JSON. */
export interface PollOutcome {
  /** The last that it saw of the store. */
  readonly progress?: Progress | undefined;
  readonly delta?: DeltaSize;
  readonly failure?: Readonly<{ code: ErrorCode; message: string; data?: ErrorData | undefined }> | undefined;
  /** The query could be bound to its sources. */
  readonly reached: boolean;
  /** The trigger is no longer in the store. */
  readonly gone?: boolean | undefined;
  /** Its epoch is over. */
  readonly superseded?: boolean | undefined;
  /** Its commit may yet succeed. */
  readonly unsettled?: boolean | undefined;
}

/** A poll that has come due. A scheduler runs it in one of the two ways, each of which throws if the poll fails. */
export interface DuePoll {
  readonly number: number;
  /** It is a durable trigger's. */
  readonly named: boolean;
  readonly query: TriggerQuery;
  readonly binding: Binding;
  /** It has to run `here`. */
  readonly local: boolean;
  /** The clock's `elapsed` when it came due. */
  readonly dueAt: number;
  readonly timelimit: number | undefined;
  /** Runs it in this process, within its time limit. */
  here(signal: AbortSignal): Promise<DeltaSize>;
  /**
   * One attempt in a worker. `send` delivers the order at most once, and rejects if its outcome is lost or no longer
   * wanted. That order can then never commit after a later attempt has begun.
   */
  elsewhere(send: (order: PollJob) => Promise<PollOutcome>): Promise<DeltaSize>;
}

export type Dispatch = (poll: DuePoll, signal: AbortSignal) => Promise<DeltaSize>;

export function readsPushedSources({ connectors }: Engine, { tables }: Binding): boolean {
  return !connectors.has(LIVE) && tables.some(({ connector }) => connector === LIVE);
}

export function readsCachedTables({ connectors }: Engine, { tables }: Binding): boolean {
  return tables.some(({ connector, name, aliases }) => {
    const cache = connectors.get(connector)?.source.cache;
    // A table may be listed with its schema.
    const isIt = (listed: string) =>
      [name, ...aliases].some((each) => `.${folded(listed)}`.endsWith(`.${folded(each)}`));
    return cache !== undefined && (cache.tables?.some(isIt) ?? true);
  });
}

/** Whether it reads what is this server's own. */
export function readsOwnData(engine: Engine, binding: Binding): boolean {
  return readsPushedSources(engine, binding) || readsCachedTables(engine, binding);
}

/** Also true while a connector is not active here, since it may turn out to have a cache. */
export function runsOnlyHere(engine: Engine, binding: Binding): boolean {
  return readsOwnData(engine, binding) || binding.tables.some(({ connector }) => !engine.connectors.get(connector));
}
