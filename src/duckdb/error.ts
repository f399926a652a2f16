import { describeDiskError, messageOf } from "../protocol/errors.js";

/** A statement that DuckDB refused or could not finish. */
export class DuckDbError extends Error {
  override readonly name = "DuckDbError";

  constructor(
    /** DuckDB's class of error: `Parser`, `Binder`, `Catalog`, `Conversion`, `Out of Memory`, ... */
    readonly type: string,
    message: string,
    /** Its further fields, such as `position` (a byte offset), `name` and `candidates`. */
    readonly details: Readonly<Record<string, string | undefined>> = {},
  ) {
    // The error that a client gets for a full disk is made from the path.
    super(describeDiskError(message, "") ? message : withoutWorkPaths(message));
  }
}

/** Starts a text that a macro casts to BOOLEAN in order to fail, with the rest as its message. */
export const RAISED = "raised: ";
const RAISED_MESSAGE = new RegExp(`^Could not convert string '${RAISED}(.*)' to BOOL.*$`, "s");

/** With `errors_as_json`, a message is JSON behind a prefix that depends on the call. */
export function toDuckDbError(error: unknown): DuckDbError {
  if (error instanceof DuckDbError) return error;
  const text = messageOf(error);
  try {
    const details: Record<string, string> = JSON.parse(text.slice(text.indexOf('{"exception_type"')));
    const message = (details.exception_message ?? text).replace(RAISED_MESSAGE, "$1");
    return new DuckDbError(details.exception_type ?? "Unknown", message, details);
  } catch {
    const [, type = "Unknown", message = text] = /(?:^|: )([A-Z][\w ]*) Error: ([\s\S]*)$/.exec(text) ?? [];
    return new DuckDbError(type, message);
  }
}

/** The folders of this process's engines, which hold scratch copies, spooled rows and what DuckDB spills. */
const folders = new Map<string, RegExp>();

/** Keeps the paths under `folder` out of error messages, until the returned function is called. */
export function hideWorkPaths(folder: string): () => void {
  const escaped = folder.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  folders.set(folder, new RegExp(`(["']?)${escaped}(?:[\\\\/][\\w.-]*[\\w-])*\\1`, "g"));
  return () => void folders.delete(folder);
}

/** A user can do nothing with such a path, and a client should not learn where the server keeps its data. */
export function withoutWorkPaths(message: string): string {
  return [...folders.values()].reduce((text, path) => text.replace(path, "<temporary file>"), message);
}
