import { createHash, timingSafeEqual } from "node:crypto";
import { ErrorCode, RpcError } from "../protocol/errors.js";
import type { Settings } from "./config/settings.js";

export type Tokens = Pick<Settings, "token" | "readOnlyToken">;

/** All that the read-only token may call. A method that is not named here is forbidden to it. */
const READ_ONLY_METHODS: ReadonlySet<string> = new Set([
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

/** Whether whoever gives this may read what the read-only token may. */
export function mayRead(given: unknown, { token, readOnlyToken }: Tokens): boolean {
  return token === undefined || [token, readOnlyToken].map((known) => matches(given, known)).includes(true);
}

/** What one connection may do. Its first `hello` settles that for good, so it gets one try at a token. */
export class Gate {
  readonly #tokens: Tokens;
  #state: "waiting" | "read-only" | "full" | RpcError;

  constructor(tokens: Tokens) {
    this.#tokens = tokens;
    this.#state = tokens.token === undefined ? "full" : "waiting";
  }

  get isOpen(): boolean {
    return this.#state === "full" || this.#state === "read-only";
  }

  /** Why the connection is to be ended, once its try has failed. */
  get rejection(): RpcError | undefined {
    return this.#state instanceof RpcError ? this.#state : undefined;
  }

  /** Sees every request before it runs, and gives the error for one that may not. */
  refusal(method: string, params: unknown, isKnown: boolean): RpcError | undefined {
    const named = (params ?? {}) as Record<string, unknown>;
    if (this.#state === "waiting" && method === "hello") {
      return this.#admit(Array.isArray(params) ? params[1] : named.token);
    }
    if (!this.isOpen) {
      const problem = "this server needs a token, sent with hello before any other request";
      return new RpcError(ErrorCode.unauthorized, problem);
    }
    if (this.#state === "full" || !isKnown) return undefined;
    const isDurable = method === "create-polled-query" && named.name != null;
    if (READ_ONLY_METHODS.has(method) && !isDurable) return undefined;
    const what = isDurable ? "create a durable trigger or attach to one" : `call ${method}`;
    return new RpcError(ErrorCode.forbidden, `the read-only token may not ${what}`);
  }

  #admit(given: unknown): RpcError | undefined {
    const [full, readOnly] = [matches(given, this.#tokens.token), matches(given, this.#tokens.readOnlyToken)];
    const problem = given == null ? "this server needs a token" : "the token is wrong";
    this.#state = full ? "full" : readOnly ? "read-only" : new RpcError(ErrorCode.unauthorized, problem);
    return this.rejection;
  }
}
