import { messageOf, RpcError } from "../../protocol/errors.js";
import type { ServerRegistry } from "../../store/registry.js";
import { endsWithin } from "../../util/abort.js";
import { coalesced } from "../../util/batcher.js";
import type { Dependencies, Peers, Report } from "../durable/dependencies.js";
import type { Trigger } from "../durable/trigger.js";
import type { TriggerObserver, Triggers } from "../durable/triggers.js";
import type { StoredConnectors } from "../stored-connectors.js";
import { mayClaim, OrphanCollector } from "./failover.js";
import { Membership } from "./membership.js";
import { Messenger, PEER_TIMEOUT_MS, parseMessage, type Request } from "./messages.js";

/** Triggers are claimed in batches of this size, so that the surviving servers share them. */
const CLAIM_BATCH = 1000;

type ClusterDependencies = Pick<Dependencies, "engine" | "store" | "warn">;

/**
 * This server among those that share a PostgreSQL store. Every server knows every trigger. A trigger's one owner runs
 * its schedule and delivers to its consumer, and its client can be on any server. The store is the source of truth, and
 * messages only say when to read it.
 */
export class Cluster implements Peers, TriggerObserver {
  readonly #deps: ClusterDependencies;
  readonly #registry: ServerRegistry;
  readonly #membership: Membership;
  readonly #messenger: Messenger;
  readonly #orphans: OrphanCollector;
  readonly #byNumber = new Map<number, Trigger>();
  /** The triggers that have no owner, or that this server owns and should not. */
  readonly #misassigned = new Set<Trigger>();
  readonly #reconcile = coalesced(() => this.#reconcileOnce());
  readonly #saveReport = coalesced(() => this.#saveReportOnce());
  readonly #collectReports = coalesced(() => this.#collectReportsOnce());
  #reports: readonly Report[] = [];
  #local: { triggers: Triggers; connectors: StoredConnectors } | undefined;
  /** Counts the gaps in which this server may have lost triggers, and the gaps after which it has reloaded the store. */
  #gaps = 0;
  #reloadedGaps = 0;
  #mustReload = false;
  #delivering = false;
  #startedAt: number | undefined;
  #hasSeenPeers = false;
  #problem: string | undefined;
  #closed = false;

  constructor(deps: ClusterDependencies, registry: ServerRegistry) {
    this.#deps = deps;
    this.#registry = registry;
    this.#messenger = new Messenger(registry);
    this.#orphans = new OrphanCollector(deps.store, registry.member.timeoutMs);
    this.#membership = new Membership(registry, {
      onMessage: (text) => void this.#onMessage(text).catch(() => (this.#mustReload = true)),
      onExpired: () => this.#setDelivering(false),
      onRenewed: (missed) => this.#onRenewed(missed),
    });
  }

  /** The ids of the peers that are alive. */
  get peerIds(): string[] {
    return this.#membership.peers.flatMap(({ id, gone }) => (gone ? [] : id));
  }

  /** Call it before the store is read, so that no later change is missed. */
  async join(triggers: Triggers, connectors: StoredConnectors): Promise<void> {
    this.#local = { triggers, connectors };
    await this.#membership.join();
    await this.#removeDeadPeers();
    [this.#reloadedGaps, this.#mustReload] = [this.#gaps, false];
    await this.request("greet");
  }

  /** Claims the triggers that have no owner, now and from now on. */
  async start(): Promise<void> {
    this.#startedAt = performance.now();
    await this.#reconcile();
  }

  /** Never rejects, and waits only briefly for a server that does not answer. */
  request(request: Request): Promise<void> {
    return this.#messenger.request(request, this.peerIds);
  }

  /** Stop the triggers first. Peers claim them at once. */
  async close(): Promise<void> {
    this.#closed = true;
    const wasMember = this.#membership.holdsLease();
    this.#membership.close();
    if (!wasMember) return;
    const left = this.#registry.leave().then(() => this.#deps.store.dropTransients(this.#registry.member.id));
    await endsWithin(left, PEER_TIMEOUT_MS);
  }

  mayDeliver(): boolean {
    return this.#membership.holdsLease() && this.#delivering;
  }

  onUpdate(trigger: Trigger): void {
    const { owner, undeclared } = trigger.state;
    this.#byNumber.set(trigger.number, trigger);
    if (owner === "nobody" || (owner === "here" && undeclared)) this.#misassigned.add(trigger);
    else this.#misassigned.delete(trigger);
  }

  onRemove(trigger: Trigger): void {
    if (this.#byNumber.get(trigger.number) === trigger) this.#byNumber.delete(trigger.number);
    this.#misassigned.delete(trigger);
  }

  /** Notifies even if no peer is known, since one may just have come back with its clients. */
  notifyDeltas(number: number): void {
    this.#messenger.notifyDeltas(number);
  }

  notifyFailure(number: number, time: Date, error: RpcError): void {
    if (this.#membership.peers.length > 0) this.#messenger.notifyFailure(number, time, error);
  }

  pollNow(number: number, timelimit: number | undefined): Promise<void> {
    return this.#messenger.send({ kind: "poll", number, timelimit });
  }

  async reports(): Promise<readonly Report[]> {
    if (this.#membership.peers.length === 0) return [];
    // If the reports are late, those of the last listing are used.
    await endsWithin(this.#collectReports(), PEER_TIMEOUT_MS);
    return this.#reports;
  }

  async #collectReportsOnce(): Promise<void> {
    await Promise.all([this.request("report"), this.#local?.triggers.refreshAll()]);
    this.#reports = (await this.#registry.peerReports()).map((text) => JSON.parse(text) as Report);
  }

  async #saveReportOnce(): Promise<void> {
    const report: Report = { kept: [], attached: [] };
    for (const trigger of this.#byNumber.values()) {
      if (trigger.state.owner === "here") report.kept.push([trigger.number, trigger.status()]);
      if (trigger.isAttached) report.attached.push(trigger.number);
    }
    await this.#registry.saveReport(JSON.stringify(report));
  }

  async #onMessage(text: string): Promise<unknown> {
    if (!this.#local || this.#closed) return;
    const { triggers, connectors } = this.#local;
    const message = parseMessage(text);
    if (message?.kind === "ask" || message?.kind === "done")
      this.#hasSeenPeers ||= message.from !== this.#registry.member.id;
    switch (message?.kind) {
      case "trigger":
        return triggers.refresh(message.name);
      case "connectors":
        return connectors.reload();
      case "left":
        this.#mustReload = true;
        return this.#membership.heartbeat();
      case "ask":
        return message.from === this.#registry.member.id || this.#onRequest(message.request, message.token);
      case "done":
        return this.#messenger.onReply(message.token, message.from);
      case "moved":
        return Promise.all(message.numbers.map((number) => this.#byNumber.get(number)?.onRemoteCommit()));
      case "failed":
        return this.#byNumber
          .get(message.number)
          ?.onRemoteFailure(new Date(message.time), new RpcError(message.code, message.message));
      case "poll": {
        const trigger = this.#byNumber.get(message.number);
        // The request may follow a change, such as the end of a pause, that is still being read.
        if (trigger && (await triggers.refresh(trigger.name))?.state.owner === "here")
          trigger.pollNow(message.timelimit);
      }
    }
  }

  async #onRequest(request: Request, token: string): Promise<void> {
    if (request === "greet") await this.#membership.heartbeat();
    else if (request === "follow") await this.#local?.connectors.reload();
    else if (request === "report") await this.#saveReport();
    await this.#messenger.send({ kind: "done", from: this.#registry.member.id, token });
  }

  #onRenewed(missed: boolean): void {
    if (missed) {
      this.#gaps++;
      this.#mustReload = true;
      this.#orphans.reset();
    }
    this.#messenger.expectOnly(this.peerIds);
    if (this.#startedAt === undefined) return;
    this.#setDelivering(this.#reloadedGaps === this.#gaps);
    this.#messenger.flush();
    this.#orphans.onHeartbeat([this.#registry.member.id, ...this.#membership.peers.map(({ id }) => id)]);
    this.#reconcile().then(
      () => this.#setProblem(undefined),
      (error: unknown) => this.#setProblem(messageOf(error)),
    );
  }

  #setProblem(problem: string | undefined): void {
    if (problem && problem !== this.#problem && !this.#closed) {
      this.#deps.warn(`cannot follow the store's other servers, and will try again: ${problem}`);
    }
    this.#problem = problem;
  }

  #setDelivering(delivering: boolean): void {
    if (delivering === this.#delivering) return;
    this.#delivering = delivering;
    for (const trigger of this.#byNumber.values()) trigger.updateDelivery();
  }

  async #reconcileOnce(): Promise<void> {
    if (!this.#local || this.#closed) return;
    const { triggers, connectors } = this.#local;
    await this.#removeDeadPeers();
    if (this.#mustReload) {
      const gaps = this.#gaps;
      this.#mustReload = false;
      await Promise.all([connectors.reload(), triggers.refreshAll()]).catch((error: unknown) => {
        this.#mustReload = true;
        throw error;
      });
      this.#reloadedGaps = gaps;
    }
    this.#setDelivering(this.#reloadedGaps === this.#gaps && this.#membership.holdsLease());
    await this.#reassign(triggers);
  }

  async #removeDeadPeers(): Promise<void> {
    for (const peer of this.#membership.peers) if (peer.gone) await this.#registry.remove(peer);
  }

  async #reassign(triggers: Triggers): Promise<void> {
    const { member } = this.#registry;
    // This server's earlier run may stay in the registry for one timeout.
    const isNew = performance.now() - (this.#startedAt ?? 0) < 2 * member.timeoutMs;
    const age = !isNew ? "old" : this.#hasSeenPeers ? "new" : "new and alone";
    const claimable: Trigger[] = [];
    for (const trigger of [...this.#misassigned]) {
      if (trigger.state.owner === "here") await this.#registry.release(trigger.number, trigger.name);
      else if (mayClaim(this.#deps.engine, member, age, trigger)) claimable.push(trigger);
    }
    for (let at = 0; at < claimable.length && !this.#closed; at += CLAIM_BATCH) {
      const batch = claimable.slice(at, at + CLAIM_BATCH);
      try {
        await this.#registry.claim(batch.map(({ number }) => number));
      } finally {
        await Promise.all(batch.map(({ name }) => triggers.refresh(name)));
      }
    }
  }
}
