import { Backoff } from "../../util/backoff.js";
import type { HttpClient, Reply } from "../http/client.js";
import { type Json, type JsonObject, textAt } from "../http/json.js";
import { type Listing, Pager } from "../http/pager.js";
import { itemsAt } from "../http/pages.js";
import { errorDetailsOf, HttpError, header, msUntil, retryAfterMs } from "../http/reply.js";
import { idOf } from "../http/rows.js";
import type { RawReply } from "../http/transport.js";

const PAGE_SIZE = 100;
const FIRST_BACKOFF_MS = 60_000;
/** The reset time is in whole seconds. */
const RESET_MARGIN_MS = 1000;

/** How long GitHub wants one request to wait after each reply. Undefined for a 403 that is about permissions. */
export function rateLimit(): (reply: RawReply) => number | undefined {
  const backoff = new Backoff(FIRST_BACKOFF_MS, Number.POSITIVE_INFINITY);
  return (reply) => {
    if (reply.status !== 403 && reply.status !== 429) return undefined;
    const asked = retryAfterMs(reply);
    if (asked !== undefined) return asked;
    const reset = Number(header(reply, "x-ratelimit-reset"));
    if (header(reply, "x-ratelimit-remaining") === "0" && reset) return msUntil(reset * 1000, reply) + RESET_MARGIN_MS;
    return reply.status === 429 || /rate limit/i.test(errorDetailsOf(reply).text) ? backoff.nextMs() : undefined;
  };
}

export interface List extends Pick<Listing, "row" | "limit" | "capped" | "capAdvice" | "enough" | "movement"> {
  readonly path: string;
  readonly query?: Readonly<Record<string, string | undefined>>;
  /** The member of the reply that holds the list, beside a `total_count`. By default the reply is the list. */
  readonly member?: string;
  /** Throws if a list of this `total_count` cannot be read, which spares the requests for it. */
  readonly checkTotal?: (total: number) => void;
}

type RepositoryList = Omit<List, "row"> & Readonly<{ manyOwners?: boolean }>;

/** Oldest first, so that new items change only the last page. */
export const BY_CREATION = { sort: "created", direction: "asc" };

export function repoPath(repo: string): string {
  if (/^[\w-]+\/(?!\.\.?$)[\w.-]+$/.test(repo)) return `/repos/${repo}`;
  throw new Error(`column "repo" must be owner/name, such as octocat/hello-world, not ${JSON.stringify(repo)}`);
}

export class Api {
  readonly #http: HttpClient;
  readonly #pager: Pager;
  readonly #signedIn: boolean;
  readonly #missingIsEmpty: boolean;

  constructor(http: HttpClient, options: Readonly<{ signedIn: boolean; missingIsEmpty: boolean }>) {
    this.#http = http;
    this.#pager = new Pager(http);
    this.#signedIn = options.signedIn;
    this.#missingIsEmpty = options.missingIsEmpty;
  }

  list({ path, query, member, checkTotal, ...listing }: List, signal: AbortSignal): Promise<JsonObject[]> {
    const itemsOf = (reply: Reply) => itemsAt(reply, member ? [member] : []);
    // What `/user/repos` is asked for belongs to no organization.
    const isPartial = (reply: Reply) =>
      path !== "/user/repos" && /^partial-results/.test(header(reply, "x-github-sso") ?? "");
    const page = (reply: Reply) => {
      if (isPartial(reply))
        throw new Error(`${path} leaves rows out: authorize the token for the organization's single sign-on`);
      const total = member ? Number(textAt(reply.body, "total_count")) || undefined : undefined;
      if (total) checkTotal?.(total);
      return { items: itemsOf(reply), next: reply.next, total };
    };
    return this.#pager.read(
      {
        ...listing,
        url: this.#http.url(path, { ...query, per_page: String(PAGE_SIZE) }),
        page,
        key: idOf,
        // A full last page keeps its ETag when a next one appears.
        cacheable: (reply) => !isPartial(reply) && (reply.next !== undefined || itemsOf(reply).length < PAGE_SIZE),
        absent: (error) => this.#isAbsent(error),
      },
      signal,
    );
  }

  /** The repositories of `owner` that the token can see. `row` has to keep the `id`. */
  async repositoriesOf(
    owner: string,
    { row, limit }: Pick<List, "row" | "limit">,
    signal: AbortSignal,
  ): Promise<JsonObject[]> {
    const ownedRow = (item: Json) =>
      textAt(item, "owner", "login")?.toLowerCase() === owner.toLowerCase() ? row(item) : undefined;
    const byId = new Map<string, JsonObject>();
    for (const { manyOwners, ...list } of await this.#repositoryLists(owner, signal)) {
      const rows = await this.list({ ...list, row: manyOwners ? ownedRow : row, limit }, signal);
      for (const each of rows) byId.set(idOf(each), each);
    }
    return [...byId.values()];
  }

  async #repositoryLists(owner: string, signal: AbortSignal): Promise<RepositoryList[]> {
    if (!/^[\w-]+$/.test(owner)) {
      throw new Error(`column "owner" must be the login of a user or an organization, not ${JSON.stringify(owner)}`);
    }
    const account = await this.#http.get(this.#http.url(`/users/${owner}`), signal).catch((error: unknown) => {
      if (!this.#isAbsent(error)) throw error;
    });
    if (!account) return [];
    const type = textAt(account.body, "type");
    if (!type) throw new Error(`the reply for ${owner} does not say whether it is a user or an organization`);
    const sorted = (path: string, query: List["query"]) => ({
      path,
      query: { ...BY_CREATION, ...query },
      movement: "shift" as const,
    });
    if (type === "Organization") return [sorted(`/orgs/${owner}/repos`, { type: "all" })];

    // A user's list has public repositories only, whatever the token. The private ones are among the token's own.
    const publicOnes = sorted(`/users/${owner}/repos`, { type: "owner" });
    if (!this.#signedIn) return [publicOnes];
    const login = await this.#ownLogin(signal);
    if (login?.toLowerCase() === owner.toLowerCase()) return [sorted("/user/repos", { affiliation: "owner" })];
    const granted = login
      ? sorted("/user/repos", { affiliation: "collaborator" })
      : { path: "/installation/repositories", member: "repositories" };
    return [{ ...granted, manyOwners: true }, publicOnes];
  }

  /** Undefined for the token of an app's installation, which belongs to no user. */
  async #ownLogin(signal: AbortSignal): Promise<string | undefined> {
    try {
      const login = textAt((await this.#http.get(this.#http.url("/user"), signal)).body, "login");
      if (login) return login;
      throw new Error("the reply for the signed-in user has no login");
    } catch (error) {
      if (error instanceof HttpError && /not accessible by integration/i.test(error.message)) return undefined;
      throw error;
    }
  }

  #isAbsent(error: unknown): boolean {
    return this.#missingIsEmpty && error instanceof HttpError && error.status === 404;
  }
}
