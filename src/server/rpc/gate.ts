import { ErrorCode, RpcError } from "../../protocol/errors.js";
import { authenticate, refusalOf, type Tokens, type User } from "../../service/rights.js";

/** Signs one connection in. Its first `hello` settles its user for good, so it gets one try at a token. */
export class Gate {
  user: User | undefined;
  /** Why the connection is to be ended, once its try has failed. */
  rejection: RpcError | undefined;
  readonly #tokens: Tokens;

  constructor(tokens: Tokens) {
    this.#tokens = tokens;
    this.user = authenticate(undefined, tokens);
  }

  get isOpen(): boolean {
    return this.user !== undefined;
  }

  /** Sees every request before its parameters are checked, and gives the error for one that may not run. */
  refusal(method: string, params: unknown, isKnown: boolean): RpcError | undefined {
    if (this.user) return isKnown ? refusalOf(this.user, method) : undefined;
    if (this.rejection || method !== "hello") {
      const problem = "this server needs a token, sent with hello before any other request";
      return new RpcError(ErrorCode.unauthorized, problem);
    }
    const given: unknown = Array.isArray(params) ? params[1] : (params as { token?: unknown } | null)?.token;
    const problem = given == null ? "this server needs a token" : "the token is wrong";
    this.user = authenticate(given, this.#tokens);
    if (!this.user) this.rejection = new RpcError(ErrorCode.unauthorized, problem);
    return this.rejection;
  }
}
