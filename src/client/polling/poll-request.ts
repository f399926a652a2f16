import { inspect } from "node:util";
import { connectionOf } from "../connection-manager.js";
import { PolledQueryException } from "../errors.js";
import { type ParameterValues, wireInputs } from "../parameters/bindings.js";
import { type ClientDefaults, type Query, type QueryRestriction, wireLimits, wireQuery } from "../query.js";
import { checkKeys, PolledQueryControlParameters, type PolledQuerySchedule, wireSchedule } from "./schedule.js";

/** What a {@link PolledQuery} watches, and when. */
export interface PolledQueryOptions {
  readonly query: Query;
  /** Without one, the query runs on registration and on `pollNow()` only. */
  readonly schedule?: PolledQuerySchedule | undefined;
  readonly controls?: PolledQueryControlParameters | undefined;
  /** Its `timeout` holds for each poll. A delta is never cut to a `rowLimit`. */
  readonly restriction?: QueryRestriction | undefined;
  readonly parameters?: ParameterValues | undefined;
  /**
   * Makes it a durable trigger, which keeps running with no client and across restarts. If the name has this query
   * already, its unacknowledged deltas are sent again, and it takes the other options anew.
   */
  readonly name?: string | undefined;
  /** If the name has another query, discard that trigger and its backlog. By default that is an error. */
  readonly replace?: boolean | undefined;
  /**
   * Maintains a durable trigger from the changes of sources, streams and cached tables, as they happen. A `schedule` then
   * refreshes the tables that do not report theirs.
   */
  readonly live?: boolean | undefined;
  /** The columns that identify a row, so that its deletion and addition are also offered as one update. */
  readonly key?: string | readonly string[] | undefined;
}

/** Attaches a {@link PolledQuery} to a trigger that exists, and changes nothing about it. */
export interface AttachOptions {
  readonly name: string;
}

const OPTIONS = ["query", "schedule", "controls", "restriction", "parameters", "name", "replace", "live", "key"];

/** The parameters of `create-polled-query`, but for those that say where its deltas go. */
export interface PollRequest {
  readonly name?: string | undefined;
  readonly query?: string;
  readonly key?: readonly string[] | undefined;
}

export function checkName(name: unknown): string {
  if (typeof name === "string" && name !== "") return name;
  throw new PolledQueryException(`a trigger's name is a string that is not empty, not ${inspect(name)}`);
}

export async function pollRequest(
  client: ClientDefaults,
  given: PolledQueryOptions | AttachOptions,
  signal: AbortSignal | undefined,
): Promise<PollRequest> {
  checkKeys("a polled query's options", given, OPTIONS);
  const options = given as PolledQueryOptions;
  const name = options.name === undefined ? undefined : checkName(options.name);
  if (name !== undefined && options.query === undefined) {
    const [other] = Object.entries(options).find(([key, value]) => key !== "name" && value !== undefined) ?? [];
    if (other) throw new PolledQueryException(`"${other}" needs a query: a name alone attaches to a trigger as it is`);
    return { name };
  }
  if (options.replace && name === undefined) throw new PolledQueryException('"replace" needs a name');
  if (options.live && name === undefined) throw new PolledQueryException('"live" needs a name; or use a live query');
  const query = wireQuery(client, options.query);
  const controls = new PolledQueryControlParameters(options.controls ?? {});
  const request = {
    ...query,
    name,
    replace: name === undefined ? undefined : options.replace,
    live: options.live,
    key: keyColumns(options.key),
    schedule: options.schedule == null ? undefined : wireSchedule(options.schedule),
    "report-unchanged": controls.reportUnchanged,
    "report-initial": controls.reportInitial,
    delay: controls.delay,
    timelimit: wireLimits(client, options.restriction).timelimit,
  };
  return { ...request, ...(await wireInputs(connectionOf(client), query, options.parameters, signal, name)) };
}

function keyColumns(key: unknown): readonly string[] | undefined {
  if (key === undefined) return undefined;
  const names = [key].flat();
  if (names.every((name) => typeof name === "string")) return names;
  throw new PolledQueryException(`a key is a column's name or a list of them, not ${inspect(key)}`);
}
