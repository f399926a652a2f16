import type { Duplex } from "node:stream";
import { messageOf } from "../protocol/errors.js";
import { parseJson, stringifyJson } from "../protocol/json.js";
import type { ErrorMember } from "../protocol/messages.js";
import { NEVER, onAbort } from "../util/abort.js";
import { badArgument, ConnectionException, ErrorCode, exceptionFrom } from "./errors.js";
import { LineSplitter } from "./transport/line-splitter.js";
import { type AccessOptions, checkAccess, mismatchHint, openSocket } from "./transport/socket.js";

interface Message {
  readonly id?: number | null;
  readonly result?: unknown;
  readonly error?: ErrorMember;
  readonly method?: string;
  readonly params?: unknown;
}

interface Pending {
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

export interface Listener {
  onNotification(params: unknown): void;
  /** `lost` is false when the application closed the connection itself. */
  onEnd(error: ConnectionException, lost: boolean): void;
}

interface RequestOptions {
  readonly signal?: AbortSignal | undefined;
  /** The method that frees the reply's `handle`, should it arrive after an abort. */
  readonly closeWith?: string;
}

/**
 * JSON-RPC over one socket. It does without jayson's client, which has no way to receive notifications and reads
 * replies with `JSON.parse`: that rounds long integers, and would parse each batch of rows a second time.
 */
export class Connection {
  readonly #socket: Duplex;
  readonly #address: string;
  readonly #lines = new LineSplitter();
  readonly #pending = new Map<number, Pending>();
  readonly #listeners = new Map<string, Listener>();
  readonly #socketClosed: Promise<void>;
  #nextId = 1;
  #handshakeDone = false;
  /** Why it has ended. Undefined while it is open. */
  endedBy: ConnectionException | undefined;

  private constructor(socket: Duplex, address: string, access: AccessOptions) {
    this.#address = address;
    this.#socket = socket;
    const lose = (reason: string, cause?: Error) =>
      this.#fail(reason + (this.#handshakeDone ? "" : mismatchHint(access, cause)), cause);
    this.#socket.on("data", (chunk: Buffer) => this.#read(chunk));
    this.#socket.on("error", (error: Error & { reason?: string; library?: string }) =>
      lose((error.library && error.reason) || messageOf(error), error),
    );
    this.#socket.on("end", () => lose("the server closed the connection"));
    this.#socketClosed = new Promise((resolve) => this.#socket.once("close", () => resolve()));
  }

  /** Connects and says `hello`, both within `seconds`. */
  static async open(
    host: string,
    port: number,
    seconds: number,
    signal = NEVER,
    access: AccessOptions = {},
  ): Promise<Connection> {
    signal.throwIfAborted();
    if (typeof host !== "string" || host === "") throw badArgument("the host must be a name or an address");
    if (!Number.isInteger(port) || port < 1 || port > 65_535) {
      throw badArgument(`the port must be a whole number from 1 to 65535, not ${stringifyJson(port)}`);
    }
    checkAccess(access);
    const address = host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
    const connection = new Connection(openSocket(host, port, access), address, access);
    const delay = Math.min(seconds * 1000, 2 ** 31 - 1);
    const timer = setTimeout(() => connection.#fail(`no answer within ${seconds} s`), delay);
    try {
      return await connection.#handshake(access.token, signal);
    } catch (error) {
      connection.#fail(messageOf(error), error);
      throw signal.aborted ? signal.reason : connection.endedBy;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Says `hello` over a stream that needs no connecting. `peer` stands for the address in errors. */
  static async over(stream: Duplex, peer: string): Promise<Connection> {
    const connection = new Connection(stream, peer, {});
    stream.once("close", () => connection.#fail("it has closed"));
    return connection.#handshake(undefined, NEVER);
  }

  /**
   * The request is written before this returns, so requests reach the server in the order of the calls. `params` may be
   * JSON text.
   */
  async request<Result>(method: string, params: object | string, options: RequestOptions = {}): Promise<Result> {
    const { signal = NEVER, closeWith } = options;
    signal.throwIfAborted();
    if (this.endedBy) throw this.endedBy;
    const id = this.#nextId++;
    const text = typeof params === "string" ? params : stringifyJson(params);
    this.#socket.write(`{"jsonrpc":"2.0","id":${id},"method":"${method}","params":${text}}\n`);
    let stop = () => {};
    try {
      return await new Promise<Result>((resolve, reject) => {
        this.#pending.set(id, { resolve, reject });
        if (signal === NEVER) return;
        stop = onAbort(signal, () => {
          this.#cancel(id, closeWith);
          reject(signal.reason);
        });
      });
    } finally {
      stop();
    }
  }

  /** Frees a handle. Never rejects: a connection that has ended holds nothing. */
  async release(method: string, handle: number): Promise<void> {
    await this.request(method, [handle]).catch(() => {});
  }

  /** Gives `listener` a notification method of its own, until `stop`. */
  listen(listener: Listener): { readonly method: string; stop(): void } {
    const method = `poll${this.#nextId++}`;
    this.#listeners.set(method, listener);
    return { method, stop: () => this.#listeners.delete(method) };
  }

  close(): Promise<void> {
    this.#end(new ConnectionException(`the connection to ${this.#address} is closed`), false);
    return this.#socketClosed;
  }

  async #handshake(token: string | undefined, signal: AbortSignal): Promise<this> {
    await this.request("hello", { protocol: 1, token }, { signal });
    this.#handshakeDone = true;
    return this;
  }

  #cancel(id: number, closeWith: string | undefined): void {
    if (!this.#pending.has(id)) return;
    this.#pending.set(id, {
      resolve: (result) => {
        const handle = (result as { handle?: number | null } | null)?.handle;
        if (closeWith && typeof handle === "number") void this.release(closeWith, handle);
      },
      reject() {},
    });
    this.request("cancel-request", { id }).catch(() => {});
  }

  #read(chunk: Buffer): void {
    try {
      for (const text of this.#lines.push(chunk)) this.#receive(parseJson(text) as Message);
    } catch (error) {
      this.#fail(`it does not speak the Triggerware protocol (${messageOf(error)})`, error);
    }
  }

  #receive({ id, result, error, method, params }: Message): void {
    if (method !== undefined) {
      this.#listeners.get(method)?.onNotification(params);
    } else if (typeof id === "number") {
      const pending = this.#pending.get(id);
      this.#pending.delete(id);
      if (error) pending?.reject(exceptionFrom(error));
      else pending?.resolve(result);
    } else if (error) {
      // The server could not tell which request this answers, so that one would wait for ever.
      this.#fail(error.message, exceptionFrom(error));
    }
  }

  #fail(reason: string, cause?: unknown): void {
    const what = this.#handshakeDone ? "lost the connection to" : "cannot connect to";
    const message = `${what} ${this.#address}: ${reason}`;
    const refused = (cause as { code?: unknown } | undefined)?.code === ErrorCode.unauthorized;
    const code = refused ? ErrorCode.unauthorized : ErrorCode.connection;
    this.#end(new ConnectionException(message, cause === undefined ? {} : { cause, code }), true);
  }

  #end(error: ConnectionException, lost: boolean): void {
    if (this.endedBy) return;
    this.endedBy = error;
    this.#socket.destroy();
    for (const pending of this.#pending.values()) pending.reject(error);
    for (const listener of this.#listeners.values()) listener.onEnd(error, lost);
    this.#pending.clear();
    this.#listeners.clear();
  }
}
