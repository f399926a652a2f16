import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { performance } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { type FileAccess, SnapshotConflict, type Source } from "../../connectors/contract.js";
import type { Database } from "../../duckdb/database.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import type { Traffic } from "../../protocol/status.js";
import { untilAborted } from "../../util/abort.js";
import type { Warn } from "../../util/warn.js";
import { workFolderError } from "../disk-budget.js";
import { type ActivationRequest, connectorError } from "./requests.js";
import { countedSource } from "./traffic.js";

const OPEN_TIMEOUT_S = 30;
const CLOSE_TIMEOUT_S = 5;

export interface ActiveConnector {
  readonly name: string;
  readonly kind: string;
  readonly source: Source;
  /** Counts the reads of `source`. Code that makes any other request of it has to count that here. */
  readonly traffic: Traffic;
  /** What the source threw, as an error for a client: named, and with no secret in it. It counts in `traffic`. */
  failure(error: unknown, table?: string): RpcError;
  /** Masks the connector's secrets in a text that came from its source. */
  redact(text: string): string;
}

export interface OpenConnector extends ActiveConnector {
  /** Takes a bounded time, and never throws. */
  close(): Promise<void>;
}

/** What the server provides to every activation. */
export interface Dependencies {
  readonly files: FileAccess;
  readonly database: Database;
  readonly scratchDir: string;
  readonly warn: Warn;
}

/** `fetch` says only "fetch failed", and keeps the reason in its cause. */
function withCause(error: unknown): string {
  const message = messageOf(error);
  const cause = error instanceof Error && error.cause instanceof Error ? messageOf(error.cause) : "";
  return message.includes(cause) ? message : `${message}: ${cause}`;
}

const uncounted = new WeakMap<RpcError, Traffic>();

export function failureOf(
  { name, redact }: ActivationRequest,
  traffic: Traffic,
  error: unknown,
  table?: string,
): RpcError {
  if (error instanceof RpcError) {
    // A source throws the reason of the signal that stopped it, which is no failure of its own.
    const stopped = error.code === ErrorCode.cancelled || error.code === ErrorCode.timeLimit;
    if (stopped || error.data?.connector === name) return error;
  }
  const failure = connectorError(name, redact(withCause(error)), table);
  if (error instanceof SnapshotConflict) {
    failure.cause = error;
    uncounted.set(failure, traffic);
  } else traffic.errors++;
  return failure;
}

/** Counts a conflict as an error of its connector, once the engine has given up reading again. */
export function countConflict(failure: unknown): void {
  if (!(failure instanceof RpcError)) return;
  const traffic = uncounted.get(failure);
  if (traffic) traffic.errors++;
  uncounted.delete(failure);
}

/** Waits for `work`, and aborts `controller` if it takes over `seconds`. */
async function withTimeout<T>(work: Promise<T>, seconds: number, controller = new AbortController()): Promise<T> {
  const timer = setTimeout(() => controller.abort(new Error(`no answer within ${seconds} s`)), seconds * 1000);
  try {
    return await untilAborted(work, controller.signal);
  } finally {
    clearTimeout(timer);
  }
}

async function open(
  request: ActivationRequest,
  traffic: Traffic,
  deps: Dependencies,
  signal: AbortSignal,
): Promise<OpenConnector> {
  const { name, connector, values, configured, redact } = request;
  const { files, database } = deps;
  // Only Node's codes: a database says the same words about a disk of its own.
  const diskFull = (error: unknown) =>
    /\b(ENOSPC|EDQUOT)\b/.test(withCause(error)) ? workFolderError(withCause(error), deps.scratchDir) : undefined;
  const scratchDir = await mkdir(deps.scratchDir, { recursive: true })
    .then(() => mkdtemp(join(deps.scratchDir, "connector-")))
    .catch((error: unknown) => Promise.reject(diskFull(error) ?? error));
  const warnOfCleanup = (error: unknown) =>
    deps.warn(`${name}: could not clean up: ${redact(withCause(error))}`, { connector: name });
  const removeScratch = () => rm(scratchDir, { recursive: true, force: true }).catch(warnOfCleanup);
  try {
    signal.throwIfAborted();
    const source = await connector.open(values, { name, signal, files, configured, database, scratchDir });
    return {
      name,
      kind: connector.kind,
      source: countedSource(source, traffic),
      traffic,
      redact,
      failure: (error, table) => diskFull(error) ?? failureOf(request, traffic, error, table),
      close: () => withTimeout(source.close(), CLOSE_TIMEOUT_S).catch(warnOfCleanup).then(removeScratch),
    };
  } catch (error) {
    await removeScratch();
    throw error;
  }
}

/** Opens a source in a bounded time. One that opens after `controller` has aborted is closed again. */
export async function openConnector(
  request: ActivationRequest,
  traffic: Traffic,
  deps: Dependencies,
  controller: AbortController,
): Promise<OpenConnector> {
  const opening = open(request, traffic, deps, controller.signal);
  try {
    return await withTimeout(opening, OPEN_TIMEOUT_S, controller);
  } catch (error) {
    opening.then((late) => late.close()).catch(() => {});
    throw error;
  }
}

/** How much idle time the start spends waiting for sources. Slower ones go on opening beside a running server. */
const IDLE_MS = 500;
const STEP_MS = 25;
/** The longest that the start, or a listing just after it, waits for a source. */
export const START_WAIT_MS = 10_000;

/**
 * Waits for `opening`, unless a source keeps it waiting. Only idle time counts, so that on a slow machine too the drivers
 * are loaded, and have judged their settings, before the start goes on.
 */
export async function waitAtStartup(opening: Promise<unknown>): Promise<void> {
  let open = false;
  const opened = opening.then(() => {
    open = true;
  });
  const before = performance.eventLoopUtilization();
  for (;;) {
    await Promise.race([opened, sleep(STEP_MS)]);
    const { idle, active } = performance.eventLoopUtilization(before);
    if (open || idle >= IDLE_MS || idle + active >= START_WAIT_MS) return;
  }
}
