import { LRUCache } from "lru-cache";
import { messageOf } from "../../protocol/errors.js";
import { linkedController } from "../../util/abort.js";
import { Backoff } from "../../util/backoff.js";
import { Semaphore } from "../../util/semaphore.js";
import { redactor } from "../kit/secrets.js";
import type { Json } from "./json.js";
import { bodyOf, complaintOf, HttpError, header, nextLink, retryAfterMs, showStatus } from "./reply.js";
import { type HttpLimits, MB } from "./settings.js";
import { Pacer, type RawReply, type RawRequest, Transport, TransportError } from "./transport.js";

/** What signs one request. */
export interface Credentials {
  readonly headers?: Readonly<Record<string, string>>;
  readonly query?: Readonly<Record<string, string>>;
  /** Kept out of errors, should the service repeat them. */
  readonly secrets: readonly string[];
}

export interface SignIn {
  credentials(signal: AbortSignal): Promise<Credentials>;
  /** The service refused these. Present if asking again can give others. */
  expire?(refused: Credentials): void;
  close?(): void;
}

export interface HttpOptions {
  /** From `serviceAddress`. No request leaves its origin. */
  readonly baseUrl: string;
  readonly limits: HttpLimits;
  readonly headers?: Readonly<Record<string, string>> | undefined;
  readonly signIn?: SignIn | undefined;
  /** For a service with its own rate-limit replies. Makes one request's function from a reply to the wait that it asks for. */
  readonly rateLimit?: () => (reply: RawReply) => number | undefined;
}

export interface Reply {
  /** Where it came from, after redirects. */
  readonly url: URL;
  readonly status: number;
  /** Undefined only under `anyContent`, if there is none. */
  readonly body: Json | undefined;
  /** Of a remembered reply, the ETag, the Link, the type, and those that came with the 304. */
  readonly headers: RawReply["headers"];
  /** The Link header's next page. */
  readonly next: string | undefined;
  /** The service said that nothing has changed, and `next` may be the remembered one. */
  readonly remembered: boolean;
}

export interface GetOptions {
  /** Do not ask whether the remembered reply still holds. */
  readonly fresh?: boolean;
  /** Also give a 204, a 206 and an empty body, which the caller then has to judge. */
  readonly anyContent?: boolean | undefined;
  /** Whether an unchanged body would prove that all of this reply is unchanged. Only then is it remembered. */
  readonly reusable?: ((reply: Reply) => boolean) | undefined;
}

const USUAL_HEADERS = { accept: "application/json", "accept-encoding": "gzip", "user-agent": "triggerware-ts" };
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
const WHOLE = new Set([200, 201, 203]);
const NOT_WHOLE = new Set([204, 206]);
const PASSING = new Set([408, 425, 429, 500, 502, 503, 504]);
const MAX_REDIRECTS = 5;
const MAX_COMPLAINT_LENGTH = 400;
const CACHE_ENTRY_BYTES = 512;

/** One connector's requests to one origin. Its limits hold across all queries. */
export class HttpClient {
  readonly limits: HttpLimits;
  readonly #options: HttpOptions;
  readonly #origin: string;
  readonly #headers: Readonly<Record<string, string>>;
  readonly #transport: Transport;
  readonly #slots: Semaphore;
  readonly #pacer: Pacer;
  readonly #cache: LRUCache<string, RawReply>;
  readonly #life = linkedController();

  constructor(options: HttpOptions) {
    const { limits } = options;
    this.limits = limits;
    this.#options = options;
    this.#origin = new URL(options.baseUrl).origin;
    this.#headers = { ...USUAL_HEADERS, ...options.headers };
    this.#transport = new Transport(limits);
    this.#slots = new Semaphore(limits.concurrency);
    this.#pacer = new Pacer(limits.requestsPerSecond);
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
    return this.#named("GET", url, signal, (live) => this.#get(url, live, options));
  }

  /** For a request that is safe to repeat. It follows no redirect, since the body holds credentials. */
  post(request: RawRequest, secrets: readonly string[], signal: AbortSignal): Promise<Json> {
    return this.#named("POST", request.url, signal, async (live) =>
      bodyOf(await this.#send(request, live, () => false, secrets)),
    );
  }

  close(): void {
    this.#life.abort(new Error("the connector was deactivated"));
    this.#options.signIn?.close?.();
    this.#transport.close();
  }

  /** An error names the path alone, since a query string may hold a key or a signed cursor. */
  async #named<T>(
    method: string,
    url: URL,
    signal: AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const live = linkedController(signal, this.#life.signal);
    try {
      return await work(live.signal);
    } catch (error) {
      live.signal.throwIfAborted();
      const message = `${method} ${url.origin}${url.pathname}: ${messageOf(error)}`;
      throw error instanceof HttpError ? new HttpError(message, error.status, error.code) : new Error(message);
    } finally {
      live.detach();
    }
  }

  async #get(first: URL, signal: AbortSignal, { fresh, reusable, anyContent = false }: GetOptions): Promise<Reply> {
    let url = first;
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const known = fresh ? undefined : this.#cache.get(url.href);
      const headers: Record<string, string> = known?.headers.etag ? { "if-none-match": known.headers.etag } : {};
      const expected = (status: number) =>
        REDIRECTS.has(status) || (status === 304 && known !== undefined) || (anyContent && NOT_WHOLE.has(status));
      const sent = await this.#send({ url, headers }, signal, expected);
      if (REDIRECTS.has(sent.status)) {
        if (!sent.headers.location) throw new Error(`${showStatus(sent.status)} with no Location`);
        url = this.follow(sent.headers.location, url, "a redirect");
        continue;
      }
      const remembered = known !== undefined && sent.status === 304;
      const raw = remembered
        ? { ...known, headers: { ...known.headers, ...sent.headers, "content-type": known.headers["content-type"] } }
        : sent;
      const body = anyContent && raw.bytes.length === 0 ? undefined : bodyOf(raw);
      const next = nextLink(header(raw, "link"));
      const reply = { url, status: raw.status, headers: raw.headers, body, next, remembered };
      this.#cache.delete(url.href);
      if ((reusable?.(reply) ?? true) && raw.headers.etag) this.#remember(url, raw);
      return reply;
    }
    throw new Error(`more than ${MAX_REDIRECTS} redirects`);
  }

  #remember(url: URL, raw: RawReply): void {
    const headers = { etag: raw.headers.etag, link: header(raw, "link"), "content-type": header(raw, "content-type") };
    const size = raw.bytes.length + url.href.length + JSON.stringify(headers).length + CACHE_ENTRY_BYTES;
    this.#cache.set(url.href, { ...raw, headers }, { size });
  }

  /** Tries until the reply is a whole one, or has an `expected` status. */
  async #send(
    request: RawRequest,
    signal: AbortSignal,
    expected: (status: number) => boolean,
    secrets: readonly string[] = [],
  ): Promise<RawReply> {
    const { retries, retryDelay, maxRetryWait } = this.limits;
    const { signIn } = this.#options;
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
        if (WHOLE.has(status) || expected(status)) return reply;
        if (status === 401 && credentials && signIn?.expire && !renewed) {
          signIn.expire(credentials);
          renewed = true;
          continue;
        }
        const failure = (note: string) => refusal(reply, [...secrets, ...(credentials?.secrets ?? [])], note);
        asked = rateLimitWait?.(reply) ?? (PASSING.has(status) ? retryAfterMs(reply) : undefined);
        if (asked === undefined && !PASSING.has(status)) throw failure("");
        if (asked !== undefined && asked > maxRetryWait) {
          throw failure(` (the service asks for a wait of ${Math.ceil(asked / 1000)} s, which is over "maxRetryWait")`);
        }
        if (asked !== undefined) this.#pacer.pause(asked);
        if (attempt >= retries) throw failure(tries);
      }
      if (!asked) await backoff.wait(signal);
      attempt++;
      renewed = false;
    }
  }

  #attempt(
    request: RawRequest,
    signal: AbortSignal,
  ): Promise<{ reply: RawReply | TransportError; credentials: Credentials | undefined }> {
    return this.#slots.use(async () => {
      await this.#pacer.turn(signal);
      // After the waits, during which a token may have run out.
      const credentials = await this.#options.signIn?.credentials(signal).catch((error: unknown) => {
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

function refusal(reply: RawReply, secrets: readonly string[], note: string): HttpError {
  const { code, text } = complaintOf(reply);
  // Left out whole if long: a secret that was cut in two could no longer be recognised and masked.
  const said = text.length > MAX_COMPLAINT_LENGTH ? (code && code.length < MAX_COMPLAINT_LENGTH ? code : "") : text;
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
