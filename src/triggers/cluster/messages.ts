import { randomUUID } from "node:crypto";
import type { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { ServerRegistry, StoreEvent } from "../../store/registry.js";
import { endsWithin } from "../../util/abort.js";
import { coalesced } from "../../util/batcher.js";

/** How long a client waits for a peer that is frozen, or for a store that does not answer. */
export const PEER_TIMEOUT_MS = 2000;
/** These keep a message under PostgreSQL's limit. A character takes at most 6 bytes. */
const MAX_NUMBERS = 400;
const MAX_TEXT_LENGTH = 1200;

/** What a server can request of all its peers: send a heartbeat, reload the connectors, or save its report. */
export type Request = "greet" | "follow" | "report";

/**
 * The messages between servers, which may be of different releases. A server ignores a kind that it does not know, and
 * reloads from the store if it may have missed a message.
 */
export type Message =
  | StoreEvent
  | Readonly<{ kind: "ask"; request: Request; from: string; token: string }>
  | Readonly<{ kind: "done"; from: string; token: string }>
  /** These triggers have new deltas, which their clients' servers read from the store. */
  | Readonly<{ kind: "moved"; numbers: readonly number[] }>
  | Readonly<{ kind: "failed"; number: number; time: number; code: ErrorCode; message: string }>
  /** For the trigger's owner. */
  | Readonly<{ kind: "poll"; number: number; timelimit: number | undefined }>;

export function parseMessage(text: string): Message | undefined {
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}

/** Sends this server's requests and notifications to its peers. */
export class Messenger {
  readonly #registry: ServerRegistry;
  readonly #requests = new Map<string, { waitingFor: Set<string>; resolve(): void }>();
  readonly #withDeltas = new Set<number>();
  /** The latest failure of each trigger. */
  readonly #failures = new Map<number, Message>();
  readonly #flush = coalesced(() => this.#sendNotifications());

  constructor(registry: ServerRegistry) {
    this.#registry = registry;
  }

  send(message: Message): Promise<void> {
    return this.#registry.broadcast(message);
  }

  /** Resolves when all of `servers` have replied, or after the timeout. Never rejects. */
  async request(request: Request, servers: readonly string[]): Promise<void> {
    if (servers.length === 0) return;
    const token = randomUUID();
    const done = new Promise<void>((resolve) => this.#requests.set(token, { waitingFor: new Set(servers), resolve }));
    const replied = this.send({ kind: "ask", request, from: this.#registry.member.id, token }).then(() => done);
    await endsWithin(replied, PEER_TIMEOUT_MS);
    this.#requests.delete(token);
  }

  onReply(token: string, server: string): void {
    const request = this.#requests.get(token);
    if (request?.waitingFor.delete(server) && request.waitingFor.size === 0) request.resolve();
  }

  /** Stops waiting for the replies of any server but these. */
  expectOnly(servers: readonly string[]): void {
    for (const [token, { waitingFor }] of this.#requests) {
      for (const server of waitingFor) if (!servers.includes(server)) this.onReply(token, server);
    }
  }

  notifyDeltas(number: number): void {
    this.#withDeltas.add(number);
    this.flush();
  }

  notifyFailure(number: number, time: Date, { code, message }: RpcError): void {
    const text = message.slice(0, MAX_TEXT_LENGTH);
    this.#failures.set(number, { kind: "failed", number, time: time.getTime(), code, message: text });
    this.flush();
  }

  /** A notification of deltas that cannot be sent is kept for the next flush. */
  flush(): void {
    if (this.#withDeltas.size + this.#failures.size > 0) this.#flush().catch(() => {});
  }

  async #sendNotifications(): Promise<void> {
    const [numbers, failures] = [[...this.#withDeltas], [...this.#failures.values()]];
    this.#withDeltas.clear();
    this.#failures.clear();
    try {
      for (let at = 0; at < numbers.length; at += MAX_NUMBERS) {
        await this.send({ kind: "moved", numbers: numbers.slice(at, at + MAX_NUMBERS) });
      }
    } catch (error) {
      for (const number of numbers) this.#withDeltas.add(number);
      throw error;
    }
    for (const failure of failures) await this.send(failure);
  }
}
