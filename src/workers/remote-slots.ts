import { randomUUID } from "node:crypto";
import { messageOf } from "../protocol/errors.js";
import type { PollJob } from "../triggers/durable/orders.js";
import { onAbort } from "../util/abort.js";
import type { SchedulerStats } from "./observer.js";
import { Peer } from "./peer.js";
import { type Group, Placement } from "./placement.js";
import type { Outcome } from "./runner.js";
import { mostTasksOfShape } from "./sizing.js";
import { Quarantine } from "./suspicion.js";
import { type Answer, type RemoteWorker, type TransportEvents, WorkerLost } from "./transport.js";

/** The bounds of how long a task waits for its own worker while another is free. */
const MIN_TIMEOUT_MS = 100;
const MAX_TIMEOUT_MS = 2000;
/** A trial that merely waits for its source holds up the next for this many failover time-outs. */
const TRIAL_TIMEOUTS = 3;

/** A baseline in the store. */
interface Member {
  readonly group: Group<Peer>;
  /** The worker that has a copy. */
  holder?: Peer;
  suspicion?: Quarantine | undefined;
}

/** An order, from when it is due until it is answered. */
interface Ticket {
  readonly member: Member;
  readonly order: PollJob;
  readonly started: () => void;
  resolve(outcome: Outcome): void;
  reject(error: unknown): void;
  /** Takes it out of its line, or stops it in its worker. */
  withdraw(): void;
}

/** The orders of one group that wait for a slot. */
interface Batch {
  readonly group: Group<Peer>;
  readonly tickets: Set<Ticket>;
  readonly since: number;
}

export interface RemoteSlotsOptions {
  readonly failoverMs: number;
  warn(message: string): void;
}

/** The slots of the workers. Its times are real ones, whatever clock the schedules run on. */
export class RemoteSlots implements TransportEvents {
  readonly #options: RemoteSlotsOptions;
  readonly #placement = new Placement<Peer>();
  readonly #members = new Map<number, Member>();
  readonly #batches = new Map<Group<Peer>, Batch>();
  /** The batches that wait for each worker, oldest first. */
  readonly #lines = new Map<Peer, Set<Batch>>();
  /** The other batches: those that are new, have no worker, or whose group has all the slots that it may. */
  readonly #unplaced = new Set<Batch>();
  readonly #suspects = new Set<Ticket>();
  readonly #taskPrefix = randomUUID();
  #tasks = 0;
  #lostTasks = 0;
  #soon: NodeJS.Immediate | undefined;
  #later: NodeJS.Timeout | undefined;
  #alarm: NodeJS.Timeout | undefined;

  constructor(options: RemoteSlotsOptions) {
    this.#options = options;
  }

  stats(): SchedulerStats {
    let [slots, freeSlots, waiting] = [0, 0, this.#suspects.size];
    for (const peer of this.#lines.keys()) [slots, freeSlots] = [slots + peer.slots, freeSlots + peer.free];
    for (const { tickets } of this.#batches.values()) waiting += tickets.size;
    return { nodes: this.#lines.size, slots, freeSlots, waiting, lostTasks: this.#lostTasks };
  }

  /** Throws if the poll may not run now, as it keeps killing workers. */
  admit(number: number): void {
    this.#members.get(number)?.suspicion?.throwIfBanned();
  }

  /** Hands the order to a worker, once at most, and then calls `started`. Rejects with `WorkerLost` if that is lost. */
  send(shape: string, order: PollJob, started: () => void, signal: AbortSignal): Promise<Outcome> {
    let stop = () => {};
    return new Promise<Outcome>((resolve, reject) => {
      signal.throwIfAborted();
      const member = this.#members.get(order.number) ?? { group: this.#placement.enter(shape) };
      this.#members.set(order.number, member);
      const ticket: Ticket = { member, order, started, resolve, reject, withdraw() {} };
      this.#enqueue(ticket);
      stop = onAbort(signal, () => {
        ticket.withdraw();
        reject(signal.reason);
      });
      this.changed();
    }).finally(() => stop());
  }

  /** The baseline is not polled from here any more. Abort its poll first. */
  release(number: number): void {
    const member = this.#members.get(number);
    if (!member) return;
    this.#members.delete(number);
    this.#placement.leave(member.group);
    member.holder?.forget(number);
  }

  joined(worker: RemoteWorker): void {
    const peer = new Peer(worker);
    this.#lines.set(peer, new Set());
    this.#placement.add(peer);
    clearTimeout(this.#alarm);
    this.#alarm = undefined;
    this.#placeAnew();
  }

  left(worker: RemoteWorker): void {
    const peer = [...this.#lines.keys()].find((each) => each.worker === worker);
    if (!peer) return;
    peer.present = false;
    this.#lines.delete(peer);
    this.#placement.remove(peer);
    this.#placeAnew();
  }

  /** After this turn, so that the polls that come due in it go together. */
  changed(): void {
    this.#soon ??= setImmediate(() => {
      this.#soon = undefined;
      this.#fillSlots();
    });
  }

  #placeAnew(): void {
    for (const line of [this.#unplaced, ...this.#lines.values()]) line.clear();
    for (const batch of this.#batches.values()) this.#unplaced.add(batch);
    this.changed();
  }

  #enqueue(ticket: Ticket): void {
    const { group, suspicion } = ticket.member;
    if (suspicion?.company) {
      this.#suspects.add(ticket);
      ticket.withdraw = () => this.#suspects.delete(ticket);
      return;
    }
    const batch = this.#batches.get(group) ?? { group, tickets: new Set(), since: performance.now() };
    if (batch.tickets.size === 0) {
      this.#batches.set(group, batch);
      this.#unplaced.add(batch);
    }
    batch.tickets.add(ticket);
    ticket.withdraw = () => {
      batch.tickets.delete(ticket);
      if (batch.tickets.size === 0) this.#dequeue(batch);
    };
  }

  #dequeue(batch: Batch): void {
    this.#batches.delete(batch.group);
    if (this.#unplaced.delete(batch)) return;
    for (const line of this.#lines.values()) if (line.delete(batch)) return;
  }

  #fillSlots(): void {
    clearTimeout(this.#later);
    if (this.#lines.size === 0) this.#warnIfLeftAlone();
    for (const batch of this.#unplaced) {
      const home = this.#placement.homeOf(batch.group);
      if (!home) return;
      if (batch.group.running >= mostTasksOfShape(home.slots)) continue;
      this.#unplaced.delete(batch);
      this.#lines.get(home)?.add(batch);
    }
    const now = performance.now();
    let next = Number.POSITIVE_INFINITY;
    for (const [peer, line] of this.#lines) {
      if (this.#suspects.size > 0 && peer.free > 0 && peer.trialUntil <= now) this.#startTrial(peer);
      if (this.#suspects.size > 0 && peer.trialUntil > now) next = Math.min(next, peer.trialUntil);
      for (const batch of line) {
        if (peer.free === 0) break;
        this.#start(peer, batch);
      }
    }
    next = Math.min(next, this.#moveImpatient(now));
    if (Number.isFinite(next)) this.#later = setTimeout(() => this.changed(), next - now + 1).unref();
  }

  /** Gives free slots to the groups that have waited as long as a move takes. Returns when the next will have. */
  #moveImpatient(now: number): number {
    const free = [...this.#lines.keys()].filter((peer) => peer.free > 0);
    let next = Number.POSITIVE_INFINITY;
    for (const line of this.#lines.values()) {
      for (const batch of line) {
        if (free.length === 0) return Number.POSITIVE_INFINITY;
        const at = batch.since + Math.min(Math.max(batch.group.moveMs, MIN_TIMEOUT_MS), MAX_TIMEOUT_MS);
        if (at > now) {
          next = Math.min(next, at);
          break;
        }
        const peer = free.reduce((best, each) => (each.free > best.free ? each : best));
        this.#placement.move(batch.group, peer);
        this.#start(peer, batch);
        if (peer.free === 0) free.splice(free.indexOf(peer), 1);
      }
    }
    return next;
  }

  #start(peer: Peer, batch: Batch): void {
    this.#dequeue(batch);
    batch.group.running++;
    void this.#run(peer, [...batch.tickets], false).then(() => batch.group.running--);
  }

  /** A worker tries one task of suspects at a time, so that its death points at that one. */
  #startTrial(peer: Peer): void {
    const tickets: Ticket[] = [];
    let most = Number.POSITIVE_INFINITY;
    for (const ticket of this.#suspects) {
      most = Math.min(most, ticket.member.suspicion?.company ?? 1);
      if (tickets.length >= most || ticket.member.group !== (tickets[0] ?? ticket).member.group) break;
      this.#suspects.delete(ticket);
      tickets.push(ticket);
    }
    const until = performance.now() + TRIAL_TIMEOUTS * this.#options.failoverMs;
    peer.trialUntil = until;
    void this.#run(peer, tickets, true).then(() => {
      if (peer.trialUntil === until) peer.trialUntil = 0;
    });
  }

  async #run(peer: Peer, tickets: readonly Ticket[], onTrial: boolean): Promise<void> {
    const id = `${this.#taskPrefix}-${++this.#tasks}`;
    const startedAt = performance.now();
    const moved = tickets.find(({ member }) => member.holder !== peer)?.member.group;
    const unanswered = new Map(tickets.entries());
    for (const [place, ticket] of unanswered) {
      const { member, order } = ticket;
      if (member.holder !== peer) member.holder?.forget(order.number);
      member.holder = peer;
      ticket.withdraw = () => peer.cancel(id, place);
      ticket.started();
    }
    const hear = (answers: readonly Answer[]) => {
      for (const [place, outcome] of answers) {
        const ticket = unanswered.get(place);
        if (!ticket) continue;
        unanswered.delete(place);
        ticket.member.suspicion = undefined;
        ticket.resolve(outcome as Outcome);
      }
    };
    let loss: WorkerLost | undefined;
    try {
      await peer.run({ id, jobs: tickets.map(({ order }) => order) }, hear);
      if (moved) moved.moveMs = performance.now() - startedAt;
    } catch (error) {
      loss = error instanceof WorkerLost ? error : new WorkerLost(messageOf(error), { blameless: true });
    }
    if (unanswered.size > 0) this.#lose(unanswered, loss ?? new WorkerLost("it stopped", { blameless: true }), onTrial);
    this.changed();
  }

  #lose(unanswered: Map<number, Ticket>, loss: WorkerLost, onTrial: boolean): void {
    this.#lostTasks++;
    for (const { member, reject } of unanswered.values()) {
      if (!loss.blameless) {
        member.suspicion ??= new Quarantine();
        member.suspicion.lost(loss.message, unanswered.size, onTrial, this.#options.failoverMs);
      }
      reject(loss);
    }
    unanswered.clear();
  }

  #warnIfLeftAlone(): void {
    this.#alarm ??= setTimeout(() => {
      if (this.stats().waiting > 0) this.#options.warn("polls are due, and there is no worker to run them");
      else this.#alarm = undefined;
    }, this.#options.failoverMs).unref();
  }
}
