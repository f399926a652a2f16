import { messageOf, RpcError } from "../../protocol/errors.js";
import type { Roster } from "../../store/roster.js";
import type { Dependencies, Peers, Report } from "../durable/dependencies.js";
import type { Trigger } from "../durable/trigger.js";
import type { TriggerObserver, Triggers } from "../durable/triggers.js";
import type { StoredConnectors } from "../stored-connectors.js";
import { mayClaim } from "./home.js";
import { Membership } from "./membership.js";
import { type Message, parseMessage, type Request } from "./messages.js";
import { Relay } from "./relay.js";
import { repeater } from "./repeater.js";
import { patiently, Requests } from "./requests.js";
import { Sweeper } from "./sweeper.js";

/** Triggers are claimed in parts of this size, so that the servers that are left share them. */
const CLAIMED_AT_ONCE = 1000;

type Around = Pick<Dependencies, "engine" | "store" | "warn">;

/**
 * This server among those that share a PostgreSQL store. Every server knows every trigger. Its one owner follows its
 * schedule and posts its webhook, and any server can have its client. The store is the truth, and messages only say
 * when to read it.
 */
export class Cluster implements Peers, TriggerObserver {
  readonly #deps: Around;
  readonly #roster: Roster;
  readonly #membership: Membership;
  readonly #requests: Requests;
  readonly #relay: Relay;
  readonly #sweeper: Sweeper;
  readonly #known = new Map<number, Trigger>();
  /** Those that have no owner, or are kept here and should not be. */
  readonly #loose = new Set<Trigger>();
  readonly #tend = repeater(() => this.#tendOnce());
  readonly #report = repeater(() => this.#writeReport());
  readonly #gather = repeater(() => this.#gatherReports());
  #reports: readonly Report[] = [];
  #parts: { triggers: Triggers; connectors: StoredConnectors } | undefined;
  /** The times that this server may have lost triggers, and how many of them it has read the store after. */
  #absences = 0;
  #caughtUp = 0;
  #mustRead = false;
  #posting = false;
  #startedAt: number | undefined;
  #hasMetOthers = false;
  #problem: string | undefined;
  #closed = false;

  constructor(deps: Around, roster: Roster) {
    this.#deps = deps;
    this.#roster = roster;
    this.#requests = new Requests(roster);
    this.#relay = new Relay(roster);
    this.#sweeper = new Sweeper(deps.store, roster.member.timeoutMs);
    this.#membership = new Membership(roster, {
      hear: (text) => void this.#hear(parseMessage(text)).catch(() => this.#readLater()),
      lapsed: () => this.#setPosting(false),
      renewed: (missed) => this.#renewed(missed),
    });
  }

  /** The other servers that live. */
  get others(): string[] {
    return this.#membership.others.flatMap(({ id, gone }) => (gone ? [] : id));
  }

  /** Call it before the store is read, so that no later change is missed. */
  async join(triggers: Triggers, connectors: StoredConnectors): Promise<void> {
    this.#parts = { triggers, connectors };
    await this.#membership.join();
    await this.#removeGone();
    [this.#caughtUp, this.#mustRead] = [this.#absences, false];
    await this.ask("greet");
  }

  /** Takes the triggers that have no owner, now and from now on. */
  async begin(): Promise<void> {
    this.#startedAt = performance.now();
    await this.#tend();
  }

  /** Never rejects, and waits only briefly for a server that does not answer. */
  ask(request: Request): Promise<void> {
    return this.#requests.ask(request, this.others);
  }

  /** Stop the triggers first. The others take them at once. */
  async close(): Promise<void> {
    this.#closed = true;
    const { store } = this.#deps;
    const wasThere = this.#membership.holds();
    this.#membership.close();
    if (wasThere) await patiently(this.#roster.leave().then(() => store.dropTransients(this.#roster.member.id)));
  }

  mayDeliver(): boolean {
    return this.#membership.holds() && this.#posting;
  }

  onUpdate(trigger: Trigger): void {
    const { owner, undeclared } = trigger.state;
    this.#known.set(trigger.number, trigger);
    if (owner === "nobody" || (owner === "here" && undeclared)) this.#loose.add(trigger);
    else this.#loose.delete(trigger);
  }

  onRemove(trigger: Trigger): void {
    if (this.#known.get(trigger.number) === trigger) this.#known.delete(trigger.number);
    this.#loose.delete(trigger);
  }

  /** Even if no other is known of, since one may just have come back with its clients. */
  notifyDeltas(number: number): void {
    this.#relay.moved(number);
  }

  notifyFailure(number: number, time: Date, error: RpcError): void {
    if (this.#membership.others.length > 0) this.#relay.failed(number, time, error);
  }

  pollNow(number: number, timelimit: number | undefined): Promise<void> {
    return this.#roster.tell({ kind: "poll", number, timelimit } satisfies Message);
  }

  async reports(): Promise<readonly Report[]> {
    if (this.#membership.others.length === 0) return [];
    // What does not come in time is taken from the last listing.
    await patiently(this.#gather());
    return this.#reports;
  }

  async #gatherReports(): Promise<void> {
    await Promise.all([this.ask("report"), this.#parts?.triggers.refreshAll()]);
    this.#reports = (await this.#roster.reports()).map((text) => JSON.parse(text) as Report);
  }

  async #writeReport(): Promise<void> {
    const report: Report = { kept: [], attached: [] };
    for (const trigger of this.#known.values()) {
      if (trigger.state.owner === "here") report.kept.push([trigger.number, trigger.status()]);
      if (trigger.isAttached) report.attached.push(trigger.number);
    }
    await this.#roster.report(JSON.stringify(report));
  }

  async #hear(message: Message | undefined): Promise<unknown> {
    if (!this.#parts || this.#closed) return;
    const { triggers, connectors } = this.#parts;
    if (message?.kind === "ask" || message?.kind === "done")
      this.#hasMetOthers ||= message.from !== this.#roster.member.id;
    switch (message?.kind) {
      case "trigger":
        return triggers.refresh(message.name);
      case "connectors":
        return connectors.catchUp();
      case "left":
        this.#readLater();
        return this.#membership.beat();
      case "ask":
        return message.from === this.#roster.member.id || this.#answer(message.request, message.token);
      case "done":
        return this.#requests.done(message.token, message.from);
      case "moved":
        return Promise.all(message.numbers.map((number) => this.#known.get(number)?.onRemoteCommit()));
      case "failed":
        return this.#known
          .get(message.number)
          ?.onRemoteFailure(new Date(message.time), new RpcError(message.code, message.message));
      case "poll": {
        const trigger = this.#known.get(message.number);
        // The request may follow a change, such as the end of a pause, that is still being read.
        if (trigger && (await triggers.refresh(trigger.name))?.state.owner === "here")
          trigger.pollNow(message.timelimit);
        return;
      }
      default:
        return;
    }
  }

  async #answer(request: Request, token: string): Promise<void> {
    if (request === "greet") await this.#membership.beat();
    else if (request === "follow") await this.#parts?.connectors.catchUp();
    else if (request === "report") await this.#report();
    await this.#roster.tell({ kind: "done", from: this.#roster.member.id, token } satisfies Message);
  }

  #readLater(): void {
    this.#mustRead = true;
  }

  #renewed(missed: boolean): void {
    if (missed) {
      this.#absences++;
      this.#readLater();
      this.#sweeper.reset();
    }
    this.#requests.expectOnly(this.others);
    if (this.#startedAt === undefined) return;
    this.#setPosting(this.#caughtUp === this.#absences);
    this.#relay.flush();
    this.#sweeper.see([this.#roster.member.id, ...this.#membership.others.map(({ id }) => id)]);
    this.#tend().then(
      () => this.#note(undefined),
      (error: unknown) => this.#note(messageOf(error)),
    );
  }

  #note(problem: string | undefined): void {
    if (problem && problem !== this.#problem && !this.#closed) {
      this.#deps.warn(`cannot follow the store's other servers, and will try again: ${problem}`);
    }
    this.#problem = problem;
  }

  #setPosting(posting: boolean): void {
    if (posting === this.#posting) return;
    this.#posting = posting;
    for (const trigger of this.#known.values()) trigger.updateDelivery();
  }

  async #tendOnce(): Promise<void> {
    if (!this.#parts || this.#closed) return;
    const { triggers, connectors } = this.#parts;
    await this.#removeGone();
    if (this.#mustRead) {
      const absences = this.#absences;
      this.#mustRead = false;
      await Promise.all([connectors.catchUp(), triggers.refreshAll()]).catch((error: unknown) => {
        this.#readLater();
        throw error;
      });
      this.#caughtUp = absences;
    }
    this.#setPosting(this.#caughtUp === this.#absences && this.#membership.holds());
    await this.#settleLoose(triggers);
  }

  async #removeGone(): Promise<void> {
    for (const other of this.#membership.others) if (other.gone) await this.#roster.remove(other);
  }

  async #settleLoose(triggers: Triggers): Promise<void> {
    const { member } = this.#roster;
    // Its own earlier run may stay on the roster for one time-out.
    const isNew = performance.now() - (this.#startedAt ?? 0) < 2 * member.timeoutMs;
    const age = !isNew ? "old" : this.#hasMetOthers ? "new" : "new and alone";
    const wanted: Trigger[] = [];
    for (const trigger of [...this.#loose]) {
      if (trigger.state.owner === "here") await this.#roster.release(trigger.number, trigger.name);
      else if (mayClaim(this.#deps.engine, member, age, trigger)) wanted.push(trigger);
    }
    for (let at = 0; at < wanted.length && !this.#closed; at += CLAIMED_AT_ONCE) {
      const part = wanted.slice(at, at + CLAIMED_AT_ONCE);
      try {
        await this.#roster.claim(part.map(({ number }) => number));
      } finally {
        await Promise.all(part.map(({ name }) => triggers.refresh(name)));
      }
    }
  }
}
