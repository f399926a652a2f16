import type { Outbox } from "../feed/outbox.js";
import { Admin } from "./admin.js";
import type { Dependencies } from "./context.js";
import { LiveQueries } from "./live-queries.js";
import { PolledQueries } from "./polled-queries.js";
import { Queries } from "./queries.js";
import { Session } from "./session.js";
import { type SubscriptionRecipient, Subscriptions } from "./subscriptions.js";
import { Writes } from "./writes.js";

/**
 * Everything that one client can do, in no protocol's spelling. An adapter makes one for each client, parses its
 * requests, and spells the results. A handle is looked up before anything is awaited, so a client may send a request
 * and the release of its handle back to back.
 */
export class Service {
  readonly queries: Queries;
  readonly polled: PolledQueries;
  readonly live: LiveQueries;
  readonly writes: Writes;
  readonly admin: Admin;
  readonly #session: Session;

  /** Requests wait while `outbox` holds replies that the client has not read. */
  constructor(deps: Dependencies, outbox: Pick<Outbox, "drained">) {
    this.#session = new Session(deps, outbox);
    this.queries = new Queries(this.#session);
    this.polled = new PolledQueries(this.#session);
    this.live = new LiveQueries(this.#session, this.queries);
    this.writes = new Writes(this.#session);
    this.admin = new Admin(this.#session);
  }

  /** A set of subscriptions whose notifications go to `recipient` in one order. */
  subscriptions(recipient: SubscriptionRecipient): Subscriptions {
    return new Subscriptions(this.#session, recipient);
  }

  /** Frees all that the client holds. */
  close(): Promise<void> {
    return this.#session.close();
  }
}
