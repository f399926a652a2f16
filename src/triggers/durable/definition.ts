import { isDeepStrictEqual } from "node:util";
import type { TypeHints } from "../../engine/binding/parameter-types.js";
import type { ResolvedTable } from "../../engine/catalog/resolution.js";
import type { Engine } from "../../engine/engine.js";
import type { BoundStatement, Parameter, ResultColumn } from "../../engine/statement.js";
import type { WebhookSender, WebhookSettings } from "../../feed/feed.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { parseJson, stringifyJson } from "../../protocol/json.js";
import type { QueryText } from "../../protocol/types.js";
import type { Store } from "../../store/store.js";
import type { Clock } from "../../util/clock.js";
import type { Semaphore } from "../../util/semaphore.js";
import type { Warn } from "../../util/warn.js";
import type { PollSettings } from "../poller.js";
import type { Dispatch } from "./orders.js";
import type { Peers } from "./peers.js";
import { withStoredSpelling } from "./stored-spelling.js";

// TriggerQuery, TriggerSettings and Binding are stored as JSON, so their members are part of the store's format.

/** What a trigger asks. Asking anything else makes another trigger. */
export interface TriggerQuery extends QueryText {
  readonly inputs: readonly unknown[];
  readonly parameterTypes?: TypeHints | undefined;
}

/** What each registration may set anew. */
export interface TriggerSettings extends Omit<PollSettings, "schedule"> {
  /** As it was given. */
  readonly schedule: unknown;
  readonly delay: boolean;
  readonly key: readonly string[];
  /** The server's configuration declares it, and has its webhook. */
  readonly configured: boolean;
}

/** What the query resolved to. */
export interface Binding {
  readonly columns: readonly ResultColumn[];
  readonly tables: readonly ResolvedTable[];
  /** Absent if it has none. One whose type the registration declared has no type here, as in the query alone. */
  readonly parameters?: Readonly<{ named: boolean; list: readonly Pick<Parameter, "name" | "type">[] }> | undefined;
}

export interface Definition {
  readonly name: string;
  readonly query: TriggerQuery;
  readonly settings: TriggerSettings;
  /** Not yet checked. */
  readonly webhook: unknown;
  readonly replace: boolean;
}

/** A trigger's webhook, or the reason why it cannot be used. */
export type Webhook = Readonly<{ settings: WebhookSettings } | { problem: string }>;

/** What the server lends to every trigger. */
export interface Dependencies {
  readonly engine: Engine;
  readonly store: Store;
  readonly clock: Clock;
  readonly webhooks: WebhookSender;
  readonly maxBacklog: number;
  readonly dispatch: Dispatch;
  /** A tick came during a poll. */
  skipped(): void;
  /** A poll failed before it could be dispatched, since its query has no binding. */
  unbound(dueAt: number, error: unknown): void;
  /** Turns at reading a whole baseline, which all triggers want to do at the start. */
  readonly restores: Semaphore;
  /** This server orders no more polls of that baseline. */
  release(number: number): void;
  /** Only a shared store has them. */
  readonly peers: Peers | undefined;
  readonly warn: Warn;
  /** The error as a client may see it. */
  forClient(error: unknown): RpcError;
}

export function triggerError(name: string, problem: string): RpcError {
  return new RpcError(ErrorCode.trigger, `trigger ${JSON.stringify(name)}: ${problem}`);
}

export function checkName(name: string): void {
  if (/^[^\p{Cc}\p{Cs}]{1,200}$/u.test(name)) return;
  throw new RpcError(ErrorCode.trigger, "a trigger's name has 1 to 200 characters, and no control characters");
}

export function sameQuery(one: TriggerQuery, other: TriggerQuery): boolean {
  const plain = (query: TriggerQuery) => parseJson(stringifyJson({ ...query, dialect: query.dialect ?? "postgres" }));
  return isDeepStrictEqual(plain(one), plain(other));
}

/** A name that fits no column exactly may fit one in another case. */
export function keyPositions(name: string, key: readonly string[], { columns }: Binding): number[] {
  const positions = key.map((wanted) => {
    const exact = columns.filter((column) => column.name === wanted);
    const [found, twin] = exact[0]
      ? exact
      : columns.filter((column) => column.name.toLowerCase() === wanted.toLowerCase());
    if (found && !twin) return columns.indexOf(found);
    const problem = found ? "names several columns" : "is not a column";
    const names = columns.map((column) => column.name).join(", ");
    throw triggerError(name, `the key ${JSON.stringify(wanted)} ${problem}; the columns are ${names}`);
  });
  return [...new Set(positions)];
}

/** With `earlier`, it reaches the same tables, columns and types as then. */
export async function bind(
  engine: Engine,
  query: TriggerQuery,
  earlier: Binding | undefined,
  signal: AbortSignal,
): Promise<{ bound: BoundStatement; binding: Binding }> {
  const options = { use: "watched", parameterTypes: query.parameterTypes, resolved: earlier?.tables } as const;
  const statement = await engine.prepare(query, options, signal);
  const written = await statement.bind(query.inputs, signal);
  const respelled = earlier && withStoredSpelling(query, written.columns, earlier.columns);
  const bound = respelled
    ? await (await engine.prepare({ ...query, query: respelled }, options, signal)).bind(query.inputs, signal)
    : written;
  const declared = Array.isArray(query.parameterTypes) ? query.parameterTypes : [];
  const list = statement.parameters.map(({ name, type }, at) => ({ name, type: declared[at] ? undefined : type }));
  const parameters = list.length > 0 ? { named: statement.usesNamedParameters, list } : undefined;
  return { bound, binding: { columns: written.columns, tables: statement.resolved, parameters } };
}
