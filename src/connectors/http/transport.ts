import http, { type IncomingHttpHeaders, type IncomingMessage } from "node:http";
import https from "node:https";
import { pipeline, type Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { createUnzip } from "node:zlib";
import { linkedController } from "../../util/abort.js";
import { type HttpLimits, MB } from "./settings.js";

export interface RawRequest {
  readonly url: URL;
  readonly headers: Readonly<Record<string, string>>;
  /** With a body, the request is a POST. */
  readonly body?: string | undefined;
}

export interface RawReply {
  readonly status: number;
  readonly headers: IncomingHttpHeaders;
  readonly bytes: Buffer;
}

/** The network failed, or the reply was late or cut short. Another try may work. */
export class TransportError extends Error {}

const TRANSIENT = /^(ECONN|EPIPE|ETIMEDOUT|EAI_AGAIN|ENET|EHOST|ERR_STREAM_PREMATURE_CLOSE|Z_|HPE_)/;
/** Shorter than the five seconds after which many servers close an idle connection. */
const IDLE_MS = 4000;

/** Single exchanges over kept-alive connections. It follows no redirect and never retries. */
export class Transport {
  readonly #limits: HttpLimits;
  readonly #plain = new http.Agent({ keepAlive: true, timeout: IDLE_MS });
  readonly #secure = new https.Agent({ keepAlive: true, timeout: IDLE_MS });

  constructor(limits: HttpLimits) {
    this.#limits = limits;
  }

  async send({ url, headers, body }: RawRequest, signal: AbortSignal): Promise<RawReply> {
    const { timeout } = this.#limits;
    const exchange = linkedController(signal);
    const timer = setTimeout(() => exchange.abort(), timeout);
    try {
      const reply = await new Promise<IncomingMessage>((resolve, reject) => {
        const [library, agent] = url.protocol === "https:" ? [https, this.#secure] : [http, this.#plain];
        const options = { agent, headers, method: body === undefined ? "GET" : "POST", signal: exchange.signal };
        library.request(url, options, resolve).on("error", reject).end(body);
      });
      return { status: reply.statusCode ?? 0, headers: reply.headers, bytes: await this.#read(reply) };
    } catch (error) {
      signal.throwIfAborted();
      if (exchange.signal.aborted) throw new TransportError(`timed out after ${timeout} ms (the "timeout" setting)`);
      const { code = "", message } = error as NodeJS.ErrnoException;
      if (!TRANSIENT.test(code)) throw error;
      const cut = /^(Z_|ERR_STREAM)/.test(code) || message === "aborted";
      throw new TransportError(cut ? "the reply was cut short" : message || code);
    } finally {
      clearTimeout(timer);
      exchange.detach();
    }
  }

  close(): void {
    this.#plain.destroy();
    this.#secure.destroy();
  }

  async #read(reply: IncomingMessage): Promise<Buffer> {
    const { maxReplyMb } = this.#limits;
    const bodiless = reply.statusCode === 204 || reply.statusCode === 304;
    const packed = !bodiless && /^(x-)?gzip$|^deflate$/i.test(reply.headers["content-encoding"] ?? "");
    // An error of either stream reaches the loop below.
    const stream: Readable = packed ? pipeline(reply, createUnzip(), () => {}) : reply;
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of stream as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > maxReplyMb * MB)
        throw new Error(`the reply is larger than ${maxReplyMb} MB (the "maxReplyMb" setting)`);
      chunks.push(chunk);
    }
    return Buffer.concat(chunks);
  }
}

/** Spaces the starts of one connector's requests, and holds them all back while the service has asked for a pause. */
export class RateLimiter {
  readonly #gapMs: number;
  #nextStart = 0;
  #pausedUntil = 0;

  constructor(perSecond: number | undefined) {
    this.#gapMs = perSecond === undefined ? 0 : 1000 / perSecond;
  }

  pause(ms: number): void {
    this.#pausedUntil = Math.max(this.#pausedUntil, performance.now() + ms);
  }

  /** Reserves no slot in advance, so a waiter that aborts delays nobody. */
  async acquire(signal: AbortSignal): Promise<void> {
    for (;;) {
      const now = performance.now();
      const wait = Math.max(this.#nextStart, this.#pausedUntil) - now;
      if (wait <= 0) {
        this.#nextStart = now + this.#gapMs;
        return;
      }
      // Rejects with the signal's own reason.
      await sleep(Math.ceil(wait), undefined, { signal }).catch(() => signal.throwIfAborted());
    }
  }
}
