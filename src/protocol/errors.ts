/** The JSON-RPC error codes. A code never changes its meaning; new ones go after the last. */
export const ErrorCode = {
  parse: -32700,
  invalidRequest: -32600,
  unknownMethod: -32601,
  invalidParams: -32602,
  internal: -32603,
  invalidQuery: -32001,
  unknownHandle: -32002,
  timeLimit: -32003,
  connector: -32004,
  parameter: -32005,
  schedule: -32006,
  cancelled: -32007,
  limit: -32008,
  trigger: -32009,
  detached: -32010,
  store: -32011,
  unauthorized: -32012,
  forbidden: -32013,
  ingestion: -32020,
  schema: -32021,
  stream: -32022,
  checkpoint: -32023,
  subscription: -32701,
} as const;

export type ErrorCode = (typeof ErrorCode)[keyof typeof ErrorCode];

/** What helps to find the cause of an error. */
export interface ErrorData {
  /** Offset into the query text, from 0, in UTF-16 code units. */
  readonly position?: number;
  /** The line of `position`, from 1. */
  readonly line?: number;
  /** The column of `position`, from 1. */
  readonly column?: number;
  /** The nearest known name to a mistyped one. */
  readonly suggestion?: string;
  readonly connector?: string;
  readonly table?: string;
  /** Which of a call's rows or changes does not fit, from 1. */
  readonly row?: number;
  /** The name of the column that it does not fit. */
  readonly field?: string;
}

/** A failure whose message is meant for the client. Any other exception is a fault of the server. */
export class RpcError extends Error {
  override readonly name = "RpcError";
  readonly code: ErrorCode;
  readonly data: ErrorData | undefined;

  constructor(code: ErrorCode, message: string, data?: ErrorData) {
    super(message);
    this.code = code;
    this.data = data;
  }
}

/** An invalid-query error that points at `position` in `text`, in its message and in its data. */
export function queryErrorAt(text: string, position: number, message: string, data?: ErrorData): RpcError {
  const before = text.slice(0, position);
  let line = 1;
  for (let at = before.indexOf("\n"); at >= 0; at = before.indexOf("\n", at + 1)) line++;
  const column = before.length - before.lastIndexOf("\n");
  const located = `${message} (line ${line}, column ${column})`;
  return new RpcError(ErrorCode.invalidQuery, located, { ...data, position, line, column });
}

export function messageOf(error: unknown): string {
  // Node reports a host with several refused addresses as an AggregateError with no message.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  return error instanceof Error ? error.message : String(error);
}

export function assertNever(value: never): never {
  throw new Error(`unhandled case: ${JSON.stringify(value)}`);
}

/** How Node, DuckDB and SQLite say that a write found the disk full. */
const DISK_FULL = /\bENOSPC\b|\bEDQUOT\b|No space left on device|Disk quota exceeded|database or disk is full/i;

/** The error for a write under `folder` that found its disk full. Undefined for any other failure. */
export function describeDiskError(error: unknown, folder: string): RpcError | undefined {
  if (error instanceof RpcError || !DISK_FULL.test(messageOf(error))) return undefined;
  return new RpcError(ErrorCode.limit, `the disk that holds the folder ${folder} is full; free some space there`);
}
