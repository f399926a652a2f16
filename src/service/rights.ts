import { createHash, timingSafeEqual } from "node:crypto";
import { ErrorCode, RpcError } from "../protocol/errors.js";

export interface Tokens {
  readonly token?: string | undefined;
  readonly readOnlyToken?: string | undefined;
}

export interface User {
  readonly role: "admin" | "reader";
}

/** All that a reader may do, by the names of the JSON-RPC methods. Any other operation is forbidden to a reader. */
const READ_OPERATIONS: ReadonlySet<string> = new Set([
  "cancel-request",
  "close-cached-query",
  "close-live-query",
  "close-polled-query",
  "close-resultset",
  "create-cached-query",
  "create-live-query",
  "create-polled-query",
  "create-resultset",
  "describe-source",
  "execute-query",
  "explain",
  "hello",
  "list-active-connectors",
  "list-cached-tables",
  "list-queries",
  "list-sinks",
  "list-sources",
  "list-streams",
  "list-tables",
  "list-triggers",
  "next-resultset-batch",
  "next-resultset-incremental",
  "noop",
  "pipeline-metrics",
  "pipeline-status",
  "pipeline-topology",
  "poll-now",
  "prepare-query",
  "read-cached-query",
  "reldata2017",
  "release-query",
  "runtime",
  "server-status",
  "set-global-default",
  "subscribe",
  "unsubscribe",
  "validate",
]);

export function checkTokens({ token, readOnlyToken }: Tokens): void {
  if (readOnlyToken === undefined) return;
  if (token === undefined) throw new Error("read-only-token needs token too: with none, every client may do anything");
  if (token === readOnlyToken) throw new Error("read-only-token must differ from token");
}

const digestOf = (text: string) => createHash("sha256").update(text, "utf16le").digest();

/** Digests have one length, so the time taken tells nothing of the token's text. */
function matches(given: unknown, token: string | undefined): boolean {
  return typeof given === "string" && token !== undefined && timingSafeEqual(digestOf(given), digestOf(token));
}

/** The user whom a token signs in, if any. On a server with no token, everyone is the admin. */
export function authenticate(given: unknown, { token, readOnlyToken }: Tokens): User | undefined {
  const [isAdmin, isReader] = [matches(given, token), matches(given, readOnlyToken)];
  if (token === undefined || isAdmin) return { role: "admin" };
  return isReader ? { role: "reader" } : undefined;
}

/** The error for an operation that the user may not do. `what` words the operation for that error. */
export function refusalOf(user: User, operation: string, what?: string): RpcError | undefined {
  if (user.role === "admin" || READ_OPERATIONS.has(operation)) return undefined;
  return new RpcError(ErrorCode.forbidden, `the read-only token may not ${what ?? `call ${operation}`}`);
}

/** Every operation of the service that changes something begins with this. */
export function authorize({ user }: Readonly<{ user: User }>, operation: string, what?: string): void {
  const refusal = refusalOf(user, operation, what);
  if (refusal) throw refusal;
}
