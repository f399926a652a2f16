import jayson from "jayson";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { ErrorMember, Message } from "../../protocol/messages.js";
import { limitQueryTime } from "../../protocol/time-limit.js";
import type { Context } from "../../service/context.js";
import { PACING } from "../../service/limits.js";
import { errorForClient } from "../../service/log.js";
import { linkedController, onAbort } from "../../util/abort.js";
import { nearest } from "../../util/nearest.js";
import type { Dialect, Link, Method } from "./dialect.js";

type Reply = { readonly result?: unknown; readonly error?: ErrorMember };

const memberOf = (request: unknown, name: string): unknown => (request as Record<string, unknown> | null)?.[name];

export const methodOf = (request: unknown) => memberOf(request, "method");

export function errorReply(id: unknown, { code, message, data }: ErrorMember): Message {
  return { id, error: { code, message, data } };
}

/** Runs one connection's requests side by side, and sends each reply as soon as it is there. */
export class Dispatcher {
  readonly dialect: Dialect;
  readonly #link: Link;
  readonly #life: AbortSignal;
  readonly #server: jayson.Server;
  readonly #running = new Map<AbortController, unknown>();
  /** For the next request. A signal is slow to make, so it is made while the client reads the last reply. */
  #spare: AbortController | undefined;

  constructor(dialect: Dialect, link: Link, life: AbortSignal) {
    this.dialect = dialect;
    this.#link = link;
    this.#life = life;
    const methods = Object.entries(dialect.methods).map(([name, method]) => [name, this.#forJayson(method)]);
    this.#server = new jayson.Server(Object.fromEntries(methods), { useContext: true });
    onAbort(life, () => {
      for (const controller of this.#running.keys()) controller.abort(life.reason);
    });
  }

  /** Each method is entered before this returns, so methods start in the order of their requests. */
  dispatch(message: unknown, text: string): void {
    this.dialect.receive(message, text);
    if (!Array.isArray(message)) {
      this.#answer([message], text.length, false);
    } else if (message.length === 0 || message.length > PACING.requestsInBatch) {
      const problem = `a batch must have from 1 to ${PACING.requestsInBatch} requests`;
      this.dialect.send(errorReply(null, new RpcError(ErrorCode.invalidRequest, problem)));
    } else if (this.dialect.repliesInBatches) {
      this.#answer(message, text.length, true);
    } else {
      for (const request of message) this.#answer([request], text.length / message.length, false);
    }
  }

  cancel(id: unknown): void {
    for (const [controller, its] of this.#running) {
      if (its === id) controller.abort(new RpcError(ErrorCode.cancelled, "the request was cancelled"));
    }
  }

  #answer(requests: readonly unknown[], bytes: number, asBatch: boolean): void {
    const actions: (() => void)[] = [];
    const shared = {
      bytes: bytes / requests.length,
      maxReplyBytes: PACING.wholeResultBytes / requests.length,
      afterReply: (action: () => void) => actions.push(action),
    };
    Promise.all(requests.map((request) => this.#run(request, shared)))
      .then((outcomes) => {
        if (this.#life.aborted) return;
        const replies = outcomes.filter((reply) => reply !== undefined);
        if (replies[0]) this.dialect.send(asBatch ? replies : replies[0]);
        for (const action of actions) action();
        this.#spare ??= linkedController();
        if (this.#link.gate.rejection) this.#link.hangUp(this.#link.gate.rejection);
      })
      .catch(this.#link.hangUp);
  }

  /** A notification has no reply. */
  async #run(request: unknown, shared: Omit<Context, "user" | "signal" | "cancel">): Promise<Message | undefined> {
    const [method, given] = [methodOf(request), memberOf(request, "id")];
    const id = ["string", "number", "bigint"].includes(typeof given) ? given : null;
    const invalid = 'a request is an object with "jsonrpc":"2.0", a "method", and "params" as an array or an object';
    if (typeof method !== "string") return errorReply(id, { code: ErrorCode.invalidRequest, message: invalid });
    const isKnown = !!this.#server.getMethod(method);
    const { gate } = this.#link;
    const refusal = gate.refusal(method, memberOf(request, "params"), isKnown);
    const { user } = gate;
    if (refusal || !user) return refusal && given !== undefined ? errorReply(id, refusal) : undefined;

    const controller = this.#spare ?? linkedController();
    this.#spare = undefined;
    const stopTimer = limitQueryTime(controller, this.#link.limits.querySeconds);
    this.#running.set(controller, id);
    const started = performance.now();
    // jayson refuses `"params":null` and a 64-bit id, and takes a request with `"id":null` for a notification.
    const plain = {
      jsonrpc: memberOf(request, "jsonrpc"),
      method,
      params: memberOf(request, "params") ?? undefined,
      id: typeof given === "bigint" || given === null ? String(given) : given,
    };
    const reply = await new Promise<Reply | undefined>((resolve) => {
      const { bytes, maxReplyBytes, afterReply } = shared;
      const cancel = (reason: unknown) => controller.abort(reason);
      const context: Context = { user, bytes, maxReplyBytes, afterReply, signal: controller.signal, cancel };
      this.#server.call(plain as jayson.JSONRPCRequest, context, (failure: unknown, success: unknown) =>
        resolve((failure ?? success) as Reply | undefined),
      );
    });
    stopTimer();
    this.#running.delete(controller);

    const error = reply?.error;
    if (error?.code === ErrorCode.invalidRequest) return errorReply(id, { ...error, message: invalid });
    if (!isKnown) return reply && errorReply(id, this.#unknown(method));
    this.#link.log.debug({ method, ms: Math.round(performance.now() - started), code: error?.code }, "request");
    return reply && (error ? errorReply(id, error) : { id, result: reply.result });
  }

  #unknown(method: string): RpcError {
    const shown = method.slice(0, 100);
    const meant = nearest(shown, Object.keys(this.dialect.methods));
    const hint = meant ? `. Did you mean "${meant}"?` : "";
    return new RpcError(ErrorCode.unknownMethod, `unknown method "${shown}"${hint}`);
  }

  #forJayson(method: Method) {
    return async (params: unknown, context: Context, done: (error: ErrorMember | null, result?: unknown) => void) => {
      try {
        done(null, await method(params, context));
      } catch (error) {
        done(errorForClient(error, this.#link.log));
      }
    };
  }
}
