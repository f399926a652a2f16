import { randomUUID } from "node:crypto";
import type { Roster } from "../../store/roster.js";
import type { Message, Request } from "./messages.js";

/** How long a client waits for a server that is frozen, or for a store that is silent. */
const TIMEOUT_MS = 2000;

/** Resolves when `work` has settled, or else after a short while. */
export function patiently(work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, TIMEOUT_MS);
    const done = () => resolve(void clearTimeout(timer));
    work.then(done, done);
  });
}

/** This server's open requests to the others. */
export class Requests {
  readonly #roster: Roster;
  readonly #open = new Map<string, { waitingFor: Set<string>; resolve(): void }>();

  constructor(roster: Roster) {
    this.#roster = roster;
  }

  /** Resolves when all have done it, or have had their time. Never rejects. */
  async ask(request: Request, servers: readonly string[]): Promise<void> {
    if (servers.length === 0) return;
    const token = randomUUID();
    const answered = new Promise<void>((resolve) => this.#open.set(token, { waitingFor: new Set(servers), resolve }));
    const message: Message = { kind: "ask", request, from: this.#roster.member.id, token };
    await patiently(this.#roster.tell(message).then(() => answered));
    this.#open.delete(token);
  }

  done(token: string, server: string): void {
    const open = this.#open.get(token);
    if (open?.waitingFor.delete(server) && open.waitingFor.size === 0) open.resolve();
  }

  /** No answer is to come from any other. */
  expectOnly(servers: readonly string[]): void {
    for (const [token, { waitingFor }] of this.#open) {
      for (const server of waitingFor) if (!servers.includes(server)) this.done(token, server);
    }
  }
}
