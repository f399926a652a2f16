import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { Outbox } from "../../feed/outbox.js";
import { ErrorCode, messageOf, RpcError } from "../../protocol/errors.js";
import { Framer, FramingError } from "../../protocol/framing.js";
import { parseJson } from "../../protocol/json.js";
import { writeLine } from "../../protocol/messages.js";
import type { Dependencies } from "../../service/context.js";
import { PACING } from "../../service/limits.js";
import { errorForClient } from "../../service/log.js";
import type { Tokens } from "../../service/rights.js";
import { Service } from "../../service/service.js";
import { linkedController } from "../../util/abort.js";
import { classicDialect } from "./classic/dialect.js";
import type { Link } from "./dialect.js";
import { Dispatcher, errorReply, methodOf } from "./dispatcher.js";
import { Gate } from "./gate.js";
import { nativeDialect } from "./native/dialect.js";

/** How long a client gets to read the last message, before its socket is destroyed. */
const LINGER_MS = 1000;
/** The same for one that was cut off for not reading: it finds the reason behind all that it has left unread. */
const SLOW_LINGER_MS = 3_600_000;
/** How long a client gets for its TLS handshake, and again to send its token. */
export const HANDSHAKE_MS = 10_000;
/** The size of a message until then. */
const HANDSHAKE_BYTES = 128 * 1024;
/** How long a source that ignores its signal may hold up the end of a connection. */
const RELEASE_MS = 5000;

/** The id of a message that could not be parsed, if it comes before anything nested. */
const LEADING_ID = /^\{[^{[]*?"id"\s*:\s*(-?\d{1,15}|"[\w.-]*")\s*[,}]/;

/** A socket, or a stream within the process. */
type Channel = Duplex & Partial<Pick<Socket, "remoteAddress" | "remotePort" | "setTimeout">>;

/** One client's socket. Its first message settles its dialect. */
export class Connection {
  /** Resolves when the socket has closed and all that the client held is free. */
  readonly closed: Promise<void>;
  readonly #socket: Channel;
  readonly #life = linkedController();
  readonly #link: Link;
  readonly #framer: Framer;
  readonly #refused: [RpcError, string][] = [];
  #dispatcher: Dispatcher | undefined;
  #lingerMs = Number.POSITIVE_INFINITY;

  constructor(socket: Channel, deps: Dependencies, tokens: Tokens) {
    const { log, limits } = deps;
    const outbox = new Outbox(socket, limits.unreadBytes);
    const gate = new Gate(tokens);
    this.#socket = socket;
    this.#link = {
      service: new Service(deps, outbox),
      outbox,
      log,
      gate,
      limits,
      cancel: (id) => this.#dispatcher?.cancel(id),
      hangUp: (reason) => this.hangUp(errorForClient(reason, log)),
    };
    this.#framer = new Framer(gate.isOpen ? limits.messageBytes : Math.min(limits.messageBytes, HANDSHAKE_BYTES), {
      maxDepth: limits.messageDepth,
      maxContainers: PACING.messageContainers,
      onRefused: (error, head) => this.#refused.push([error, head]),
    });
    log.debug({ address: socket.remoteAddress, port: socket.remotePort }, "connected");
    socket.on("data", (chunk: Buffer) => this.#read(chunk));
    socket.on("error", (error) => log.debug(messageOf(error)));
    // TCP cannot tell a client that has gone from one that has only finished writing.
    socket.on("end", () => this.#end());
    // Node counts a long write that is making progress as activity.
    socket.setTimeout?.(limits.slowReaderSeconds * 1000).on("timeout", () => this.#cutOffIfStuck());
    if (!gate.isOpen) this.#awaitToken();
    this.closed = new Promise((resolve) => socket.once("close", resolve)).then(async () => {
      this.#end();
      await Promise.race([this.#link.service.close(), sleep(RELEASE_MS, undefined, { ref: false })]);
      log.debug("disconnected");
    });
  }

  /** Tells the client why, and ends the connection. Its requests get no further replies. */
  hangUp(reason: RpcError, lingerMs = LINGER_MS): void {
    if (!this.#life.signal.aborted) {
      if (reason.code !== ErrorCode.cancelled) this.#link.log.warn(`ending the connection: ${reason.message}`);
      this.#refuse(reason, "");
    }
    this.#end(lingerMs);
  }

  /** A later call can only shorten the wait. */
  #end(lingerMs = LINGER_MS): void {
    if (!this.#life.signal.aborted) {
      this.#life.abort(new RpcError(ErrorCode.cancelled, "the connection has ended"));
      this.#dispatcher?.dialect.end();
      void this.#link.service.close();
      // Unread input would turn the close into a reset, which can overtake the last message.
      if (!this.#socket.destroyed) this.#socket.end().resume();
    }
    if (lingerMs >= this.#lingerMs) return;
    this.#lingerMs = lingerMs;
    this.#after(lingerMs, () => this.#socket.destroy());
  }

  #after(ms: number, action: () => void): void {
    if (this.#socket.destroyed) return;
    const timer = setTimeout(action, ms);
    this.#socket.once("close", () => clearTimeout(timer));
  }

  #awaitToken(): void {
    const problem = `this server needs a token, and none came within ${HANDSHAKE_MS / 1000} s`;
    const giveUp = () => this.#link.gate.isOpen || this.hangUp(new RpcError(ErrorCode.unauthorized, problem));
    // After a long stall of the event loop, timers run before the input that arrived meanwhile.
    this.#after(HANDSHAKE_MS, () => setImmediate(giveUp));
  }

  #cutOffIfStuck(): void {
    const { outbox, limits } = this.#link;
    if (!outbox.isFull) return;
    const unread = `${limits.unreadBytes} bytes unread (max-unread)`;
    const problem = `this client left ${unread} for ${limits.slowReaderSeconds} s (slow-reader-timeout)`;
    this.hangUp(new RpcError(ErrorCode.limit, problem), SLOW_LINGER_MS);
  }

  #read(chunk: Buffer): void {
    const { signal } = this.#life;
    if (signal.aborted) return;
    try {
      for (const text of this.#framer.push(chunk)) this.#receive(text);
      for (const [error, head] of this.#refused.splice(0)) this.#refuse(error, head);
    } catch (error) {
      if (error instanceof FramingError) for (const text of error.before) this.#receive(text);
      this.#link.hangUp(error);
    }
    if (!this.#link.outbox.isFull) return;
    // A client that does not read its replies cannot ask for more.
    this.#socket.pause();
    const resume = () => this.#socket.resume();
    this.#link.outbox.drained(signal).then(resume, resume);
  }

  #receive(text: string): void {
    let message: unknown;
    try {
      message = parseJson(text);
    } catch (error) {
      this.#refuse(new RpcError(ErrorCode.parse, `the message is not JSON: ${messageOf(error)}`), text);
      return;
    }
    const { gate, limits } = this.#link;
    if (!this.#dispatcher) {
      // Only the native dialect can send a token.
      const dialect = !gate.isOpen || methodOf([message].flat()[0]) === "hello" ? nativeDialect : classicDialect;
      this.#dispatcher = new Dispatcher(dialect(this.#link), this.#link, this.#life.signal);
    }
    this.#dispatcher.dispatch(message, text);
    if (gate.isOpen) this.#framer.allow(limits.messageBytes);
  }

  #refuse(error: RpcError, text: string): void {
    const id = LEADING_ID.exec(text.slice(0, 1000))?.[1];
    const reply = errorReply(id?.startsWith('"') ? id.slice(1, -1) : id ? Number(id) : null, error);
    if (this.#dispatcher) this.#dispatcher.dialect.send(reply);
    else this.#link.outbox.write(writeLine(reply));
  }
}
