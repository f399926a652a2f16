import type { MemberSession, Peer, ServerRegistry } from "../../store/registry.js";
import { coalesced } from "../../util/batcher.js";

const MAX_HEARTBEAT_INTERVAL_MS = 1000;
/** The fraction of its timeout after which a server stops delivering, well before another may start. */
const LEASE_FRACTION = 0.8;

export interface MembershipEvents {
  onMessage(message: string): void;
  /** Peers may claim this server's triggers from now on. */
  onExpired(): void;
  /** `missed` says that this server may have lost triggers or messages since the last renewal. */
  onRenewed(missed: boolean): void;
}

/** Keeps this server in the registry. It runs on real time, whatever clock the schedules have. */
export class Membership {
  peers: readonly Peer[] = [];
  /** Renews the lease now. */
  readonly heartbeat = coalesced(() => this.#renew());
  readonly #registry: ServerRegistry;
  readonly #events: MembershipEvents;
  #session: MemberSession | undefined;
  /** When the last renewal began, by both clocks: one stands still while the machine sleeps, and the other can be set. */
  #lease: { elapsed: number; now: number; timer: NodeJS.Timeout } | undefined;
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(registry: ServerRegistry, events: MembershipEvents) {
    this.#registry = registry;
    this.#events = events;
  }

  /** The second heartbeat ensures that of two servers that join together, at least one knows of the other. */
  async join(): Promise<void> {
    await this.heartbeat();
    await this.heartbeat();
    const intervalMs = Math.min(MAX_HEARTBEAT_INTERVAL_MS, this.#registry.member.timeoutMs / 5);
    const next = () => {
      if (!this.#closed) this.#timer = setTimeout(() => this.heartbeat().then(next, next), intervalMs).unref();
    };
    next();
  }

  /** Whether no peer can have claimed its triggers. It reads the clocks: a process that wakes asks before timers fire. */
  holdsLease(): boolean {
    if (this.#lease && this.#remainingMs(this.#lease) <= 0) this.#expire();
    return this.#lease !== undefined;
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.#disconnect();
  }

  async #renew(): Promise<void> {
    if (this.#closed) return;
    const isNew = !this.#session;
    try {
      const session = this.#session ?? (await this.#connect());
      if (this.#closed) return this.#disconnect();
      const start = { elapsed: performance.now(), now: Date.now() };
      const { joined, peers } = await session.heartbeat();
      if (this.#session !== session) return;
      if (joined) this.#expire();
      clearTimeout(this.#lease?.timer);
      this.#lease = { ...start, timer: setTimeout(() => this.#expire(), this.#remainingMs(start)).unref() };
      this.peers = peers;
      this.#events.onRenewed(isNew || joined);
    } catch (error) {
      this.#disconnect();
      throw error;
    }
  }

  async #connect(): Promise<MemberSession> {
    let session: MemberSession | undefined;
    const onLost = () => session && this.#session === session && this.#disconnect();
    session = await this.#registry.connect((message) => this.#events.onMessage(message), onLost);
    this.#session = session;
    return session;
  }

  #remainingMs({ elapsed, now }: { elapsed: number; now: number }): number {
    return this.#registry.member.timeoutMs * LEASE_FRACTION - Math.max(performance.now() - elapsed, Date.now() - now);
  }

  /** Peers claim this server's triggers as soon as its connection has ended. */
  #disconnect(): void {
    this.#expire();
    this.#session?.close();
    this.#session = undefined;
  }

  #expire(): void {
    if (!this.#lease) return;
    clearTimeout(this.#lease.timer);
    this.#lease = undefined;
    this.#events.onExpired();
  }
}
