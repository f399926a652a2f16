import { LRUCache } from "lru-cache";
import { messageOf } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import { Semaphore } from "../../util/semaphore.js";
import { redactor } from "../kit/secrets.js";
import type { Json } from "./json.js";
import { bodyOf, errorDetailsOf, HttpError, header, nextLink, retryAfterMs, showStatus } from "./reply.js";
import { type HttpLimits, MB } from "./settings.js";
import { RateLimiter, type RawReply, type RawRequest, Transport, TransportError } from "./transport.js";

/** The credentials of one request. */
export interface Credentials {
  readonly headers?: Readonly<Record<string, string>>;
  readonly query?: Readonly<Record<string, string>>;
  /** Kept out of errors, should the service repeat them. */
  readonly secrets: readonly string[];
}

export interface Authenticator {
  credentials(signal: AbortSignal): Promise<Credentials>;
  /** Discards credentials that the service refused. Present only if new ones can be fetched. */
  expire?(refused: Credentials): void;
  close?(): void;
}

export interface HttpOptions {
  /** From `serviceAddress`. No request leaves its origin. */
  readonly baseUrl: string;
  readonly limits: HttpLimits;
  readonly headers?: Readonly<Record<string, string>> | undefined;
  readonly authenticator?: Authenticator | undefined;
  /** For a service's own rate-limit replies: called per request, it maps each reply to the wait that it asks for. */
  readonly rateLimit?: () => (reply: RawReply) => number | undefined;
}

export interface Reply {
  /** The reply's URL, after redirects. */
  readonly url: URL;
  readonly status: number;
  /** Undefined only under `anyContent`, if there is none. */
  readonly body: Json | undefined;
  /** For a cached reply: its ETag, Link and type, and the headers of the 304. */
  readonly headers: RawReply["headers"];
  /** The Link header's next page. */
  readonly next: string | undefined;
  /** The service answered 304, so `next` may be the cached link. */
  readonly notModified: boolean;
}

export interface GetOptions {
  /** Bypass the cache: send no conditional request. */
  readonly fresh?: boolean;
  /** Also give a 204, a 206 and an empty body, which the caller then has to judge. */
  readonly anyContent?: boolean | undefined;
  /** Whether an unchanged body would prove that all of this reply is unchanged. Only then is it cached. */
  readonly cacheable?: ((reply: Reply) => boolean) | undefined;
}

const DEFAULT_HEADERS = { accept: "application/json", "accept-encoding": "gzip", "user-agent": "triggerware-ts" };
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const COMPLETE = new Set([200, 201, 203]);
const INCOMPLETE = new Set([204, 206]);
const TRANSIENT = new Set([408, 425, 429, 500, 502, 503, 504]);
const MAX_REDIRECTS = 5;
const MAX_DETAILS_LENGTH = 400;
const CACHE_ENTRY_BYTES = 512;

/** One connector's requests to one origin. Its limits hold across all queries. */
export class HttpClient {
  readonly limits: HttpLimits;
  readonly #options: HttpOptions;
  readonly #origin: string;
  readonly #headers: Readonly<Record<string, string>>;
  readonly #transport: Transport;
  readonly #slots: Semaphore;
  readonly #rateLimiter: RateLimiter;
  readonly #cache: LRUCache<string, RawReply>;
  readonly #closing = linkedController();

  constructor(options: HttpOptions) {
    const { limits } = options;
    this.limits = limits;
    this.#options = options;
    this.#origin = new URL(options.baseUrl).origin;
    this.#headers = { ...DEFAULT_HEADERS, ...options.headers };
    this.#transport = new Transport(limits);
    this.#slots = new Semaphore(limits.concurrency);
    this.#rateLimiter = new RateLimiter(limits.requestsPerSecond);
    // The library takes no size of 0, and no reply fits in one byte.
    this.#cache = new LRUCache({ maxSize: Math.floor(limits.etagCacheMb * MB) || 1 });
  }

  /** `path` starts with a slash and is already encoded. */
  url(path: string, query: Readonly<Record<string, string | undefined>> = {}): URL {
    return withQuery(new URL(this.#options.baseUrl + path), query);
  }

  /** Resolves an address that the service gave. `what` names it in the error, if it leads elsewhere. */
  follow(target: string, from: URL, what: string): URL {
    if (!URL.canParse(target, from.href)) throw new Error(`${what} is not a URL`);
    const url = new URL(target, from);
    if (url.origin !== this.#origin || url.protocol !== from.protocol) {
      throw new Error(`${what} leads to another origin (${url.protocol}//${url.host}), and is not followed`);
    }
    return Object.assign(url, { username: "", password: "", hash: "" });
  }

  get(url: URL, signal: AbortSignal, options: GetOptions = {}): Promise<Reply> {
    return this.#withRequestName("GET", url, signal, (linked) => this.#get(url, linked, options));
  }

  /** For a request that is safe to repeat. It follows no redirect, since the body holds credentials. */
  post(request: RawRequest, secrets: readonly string[], signal: AbortSignal): Promise<Json> {
    return this.#withRequestName("POST", request.url, signal, async (linked) =>
      bodyOf(await this.#send(request, linked, () => false, secrets)),
    );
  }

  close(): void {
    this.#closing.abort(new Error("the connector was deactivated"));
    this.#options.authenticator?.close?.();
    this.#transport.close();
  }

  /** An error names the path alone, since a query string may hold a key or a signed cursor. */
  async #withRequestName<T>(method: string, url: URL, signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>) {
    const linked = linkedController(signal, this.#closing.signal);
    try {
      return await work(linked.signal);
    } catch (error) {
      linked.signal.throwIfAborted();
      const message = `${method} ${url.origin}${url.pathname}: ${messageOf(error)}`;
      throw error instanceof HttpError ? new HttpError(message, error.status, error.code) : new Error(message);
    } finally {
      linked.detach();
    }
  }

  async #get(first: URL, signal: AbortSignal, { fresh, cacheable, anyContent = false }: GetOptions): Promise<Reply> {
    let url = first;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const known = fresh ? undefined : this.#cache.get(url.href);
      const headers: Record<string, string> = known?.headers.etag ? { "if-none-match": known.headers.etag } : {};
      const expected = (status: number) =>
        REDIRECTS.has(status) || (status === 304 && known !== undefined) || (anyContent && INCOMPLETE.has(status));
      const sent = await this.#send({ url, headers }, signal, expected);
      if (REDIRECTS.has(sent.status)) {
        if (!sent.headers.location) throw new Error(`${showStatus(sent.status)} with no Location`);
        url = this.follow(sent.headers.location, url, "a redirect");
        continue;
      }
      const notModified = known !== undefined && sent.status === 304;
      const raw = notModified
        ? { ...known, headers: { ...known.headers, ...sent.headers, "content-type": known.headers["content-type"] } }
        : sent;
      const body = anyContent && raw.bytes.length === 0 ? undefined : bodyOf(raw);
      const next = nextLink(header(raw, "link"));
      const reply = { url, status: raw.status, headers: raw.headers, body, next, notModified };
      this.#cache.delete(url.href);
      if ((cacheable?.(reply) ?? true) && raw.headers.etag) this.#store(url, raw);
      return reply;
    }
    throw new Error(`more than ${MAX_REDIRECTS} redirects`);
  }

  #store(url: URL, raw: RawReply): void {
    const headers = { etag: raw.headers.etag, link: header(raw, "link"), "content-type": header(raw, "content-type") };
    const size = raw.bytes.length + url.href.length + JSON.stringify(headers).length + CACHE_ENTRY_BYTES;
    this.#cache.set(url.href, { ...raw, headers }, { size });
  }

  /** Retries until the reply is complete, or has an `expected` status. */
  async #send(
    request: RawRequest,
    signal: AbortSignal,
    expected: (status: number) => boolean,
    secrets: readonly string[] = [],
  ): Promise<RawReply> {
    const { retries, retryDelay, maxRetryWait } = this.limits;
    const { authenticator } = this.#options;
    const rateLimitWait = this.#options.rateLimit?.();
    // Jitter shortens a delay by up to a fifth, and `retryDelay` is the least.
    const backoff = new Backoff(1.25 * retryDelay, maxRetryWait);
    let renewed = false;
    for (let attempt = 0; ; ) {
      const { reply, credentials } = await this.#attempt(request, signal);
      const tries = attempt > 0 ? ` (tried ${attempt + 1} times)` : "";
      let asked: number | undefined;
      if (reply instanceof TransportError) {
        if (attempt >= retries) throw new Error(reply.message + tries);
      } else {
        const { status } = reply;
        if (COMPLETE.has(status) || expected(status)) return reply;
        if (status === 401 && credentials && authenticator?.expire && !renewed) {
          authenticator.expire(credentials);
          renewed = true;
          continue;
        }
        const failure = (note: string) => httpErrorOf(reply, [...secrets, ...(credentials?.secrets ?? [])], note);
        asked = rateLimitWait?.(reply) ?? (TRANSIENT.has(status) ? retryAfterMs(reply) : undefined);
        if (asked === undefined && !TRANSIENT.has(status)) throw failure("");
        if (asked !== undefined && asked > maxRetryWait) {
          throw failure(` (the service asks for a wait of ${Math.ceil(asked / 1000)} s, which is over "maxRetryWait")`);
        }
        if (asked !== undefined) this.#rateLimiter.pause(asked);
        if (attempt >= retries) throw failure(tries);
      }
      if (!asked) await backoff.wait(signal);
      attempt++;
      renewed = false;
    }
  }

  #attempt(request: RawRequest, signal: AbortSignal) {
    return this.#slots.use(async () => {
      await this.#rateLimiter.acquire(signal);
      // After the waits, during which a token may have run out.
      const credentials = await this.#options.authenticator?.credentials(signal).catch((error: unknown) => {
        // No longer an HttpError: a 404 of the token address does not mean that the rows are gone.
        throw new Error(messageOf(error));
      });
      const url = withQuery(request.url, credentials?.query ?? {});
      const headers = { ...this.#headers, ...request.headers, ...credentials?.headers };
      const reply = await this.#transport.send({ ...request, url, headers }, signal).catch((error: unknown) => {
        if (error instanceof TransportError) return error;
        throw error;
      });
      return { reply, credentials };
    }, signal);
  }
}

function httpErrorOf(reply: RawReply, secrets: readonly string[], note: string): HttpError {
  const { code, text } = errorDetailsOf(reply);
  // Left out whole if long: a secret that was cut in two could no longer be recognised and masked.
  const said = text.length > MAX_DETAILS_LENGTH ? (code && code.length < MAX_DETAILS_LENGTH ? code : "") : text;
  const shown = redactor(secrets)(said).replace(/\s+/g, " ");
  return new HttpError(`${showStatus(reply.status)}${shown ? `: ${shown}` : ""}${note}`, reply.status, code);
}

/** Sets parameters, and leaves the others spelled as they were. */
export function withQuery(url: URL, query: Readonly<Record<string, string | undefined>>): URL {
  const given = Object.entries(query).flatMap(([name, value]) => (value === undefined ? [] : [[name, value] as const]));
  if (given.length === 0) return url;
  const replaced = (pair: string) => given.some(([name]) => new URLSearchParams(pair).has(name));
  const kept = url.search
    .slice(1)
    .split("&")
    .filter((pair) => pair !== "" && !replaced(pair));
  const search = [...kept, ...given.map((pair) => pair.map(encodeURIComponent).join("="))].join("&");
  return Object.assign(new URL(url), { search });
}
