import { inspect } from "node:util";
import { type ErrorData, ErrorCode as WireCode } from "../protocol/errors.js";
import type { ErrorMember } from "../protocol/messages.js";
import type { Detachment } from "../protocol/triggers.js";

/** The values of an exception's `code`: the protocol's, and `connection` and `record`, which the SDK raises itself. */
export const ErrorCode = {
  ...WireCode,
  connection: -32300,
  record: -32301,
} as const;

/** What an exception is made with, beside its message. */
export interface ExceptionOptions extends ErrorOptions {
  readonly code?: number | undefined;
  readonly data?: ErrorData | undefined;
}

/** The base of every exception of the SDK. An aborted call rejects with its signal's reason instead. */
export class TriggerwareClientException extends Error {
  override name = "TriggerwareClientException";
  /** One of {@link ErrorCode}. A code never changes its meaning. */
  readonly code: number;
  /** What helps to find the cause: the position in the query, the nearest name, the connector, the table. */
  readonly data: ErrorData;

  constructor(message: string, options: ExceptionOptions = {}) {
    super(message, options);
    this.code = options.code ?? [...EXCEPTIONS].find(([, type]) => this instanceof type)?.[0] ?? ErrorCode.internal;
    this.data = options.data ?? {};
  }
}

/** Bad syntax, an unknown table or column, or a required column left open. */
export class InvalidQueryException extends TriggerwareClientException {
  override name = "InvalidQueryException";
}

/** An unknown parameter, a value of the wrong type, a parameter left unbound, or use before `register()`. */
export class PreparedQueryException extends TriggerwareClientException {
  override name = "PreparedQueryException";
}

/** A bad schedule, control or key, a trigger's name that is unknown or taken, or use of a polled query that is not registered. */
export class PolledQueryException extends TriggerwareClientException {
  override name = "PolledQueryException";
}

/** A named query gets no more deltas: a newer client took its trigger over, or that was replaced or dropped. */
export class DetachedException extends PolledQueryException {
  override name = "DetachedException";
  readonly reason: Detachment;

  constructor(message: string, reason: Detachment) {
    super(message, { code: ErrorCode.detached });
    this.reason = reason;
  }
}

/** Activating a subscription that is active, deactivating one that is not, and the like. */
export class SubscriptionException extends TriggerwareClientException {
  override name = "SubscriptionException";
}

/** A source failed, or could not be activated. `data.connector` names it. */
export class ConnectorException extends TriggerwareClientException {
  override name = "ConnectorException";
}

/** Time ran out. The server has stopped the work. */
export class QueryTimeoutException extends TriggerwareClientException {
  override name = "QueryTimeoutException";
}

/** The connection could not be made, or has ended. Every call that was pending on it rejects with this. */
export class ConnectionException extends TriggerwareClientException {
  override name = "ConnectionException";
}

/** Pushed rows do not fit their table. */
export class IngestionException extends TriggerwareClientException {
  override name = "IngestionException";
}

/** A name is taken, or a definition conflicts with another. */
export class SchemaException extends TriggerwareClientException {
  override name = "SchemaException";
}

/** A stream or a sink failed. */
export class StreamException extends TriggerwareClientException {
  override name = "StreamException";
}

/** A checkpoint failed. */
export class CheckpointException extends TriggerwareClientException {
  override name = "CheckpointException";
}

/** The exception for each code. The first code of each is its default. */
const EXCEPTIONS = new Map<number, typeof TriggerwareClientException>([
  [ErrorCode.invalidQuery, InvalidQueryException],
  [ErrorCode.parameter, PreparedQueryException],
  [ErrorCode.schedule, PolledQueryException],
  [ErrorCode.trigger, PolledQueryException],
  [ErrorCode.subscription, SubscriptionException],
  [ErrorCode.connector, ConnectorException],
  [ErrorCode.timeLimit, QueryTimeoutException],
  [ErrorCode.connection, ConnectionException],
  [ErrorCode.ingestion, IngestionException],
  [ErrorCode.schema, SchemaException],
  [ErrorCode.stream, StreamException],
  [ErrorCode.checkpoint, CheckpointException],
]);

export function exceptionFrom({ code, message, data }: ErrorMember): TriggerwareClientException {
  return new (EXCEPTIONS.get(code) ?? TriggerwareClientException)(message, { code, data });
}

/** How a notification reports a failure. With `closed`, it is the last notification. */
export interface Failure extends Partial<Omit<ErrorMember, "message">> {
  readonly error?: string;
  readonly closed?: boolean;
}

export function notifiedException({ error = "", code = ErrorCode.internal, data }: Failure): Error {
  return exceptionFrom({ code, message: error, data });
}

export function badArgument(message: string): TriggerwareClientException {
  return new TriggerwareClientException(message, { code: ErrorCode.invalidParams });
}

/** An application's handler may throw anything. */
export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(inspect(thrown), { cause: thrown });
}

/** Calls an application's `handleError`. What that throws goes to the default handler, which `base` has. */
export async function reportError<T extends { handleError(error: Error): unknown }>(target: T, base: T, error: Error) {
  try {
    await target.handleError(error);
  } catch (thrown) {
    base.handleError.call(target, asError(thrown));
  }
}

/** Reports a failure that has no caller to be thrown to. */
export function warn(message: string): void {
  process.emitWarning(message, "TriggerwareWarning");
}
