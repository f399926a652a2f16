import type { Other, Presence, Roster } from "../../store/roster.js";
import { repeater } from "./repeater.js";

const MAX_BEAT_MS = 1000;
/** The part of its time-out after which a server stops posting, well before another may start. */
const LEASE = 0.8;

export interface MembershipEvents {
  hear(message: string): void;
  /** The others may take its triggers from now on. */
  lapsed(): void;
  /** Its row is renewed. `missed` says that it may have lost triggers or messages since the last time. */
  renewed(missed: boolean): void;
}

/** Keeps this server on the roster. It runs on real time, whatever clock the schedules have. */
export class Membership {
  others: readonly Other[] = [];
  /** Renews the row now. */
  readonly beat = repeater(() => this.#beat());
  readonly #roster: Roster;
  readonly #events: MembershipEvents;
  #presence: Presence | undefined;
  /** When its last renewal began. Neither clock is enough: one stands still while the machine sleeps, and one can be set. */
  #lease: { elapsed: number; now: number; timer: NodeJS.Timeout } | undefined;
  #beating: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(roster: Roster, events: MembershipEvents) {
    this.#roster = roster;
    this.#events = events;
  }

  /** Of two that join together, at least one then knows of the other. */
  async join(): Promise<void> {
    await this.beat();
    await this.beat();
    const every = Math.min(MAX_BEAT_MS, this.#roster.member.timeoutMs / 5);
    const next = () => {
      if (!this.#closed) this.#beating = setTimeout(() => this.beat().then(next, next), every).unref();
    };
    next();
  }

  /** Whether no other server can have taken its triggers. A process that has just woken asks before its timers fire. */
  holds(): boolean {
    if (this.#lease && this.#left(this.#lease) <= 0) this.#lapse();
    return this.#lease !== undefined;
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#beating);
    this.#drop();
  }

  async #beat(): Promise<void> {
    if (this.#closed) return;
    const isNew = !this.#presence;
    try {
      const presence = this.#presence ?? (await this.#appear());
      if (this.#closed) return this.#drop();
      const began = { elapsed: performance.now(), now: Date.now() };
      const { joined, others } = await presence.beat();
      if (this.#presence !== presence) return;
      if (joined) this.#lapse();
      clearTimeout(this.#lease?.timer);
      this.#lease = { ...began, timer: setTimeout(() => this.#lapse(), this.#left(began)).unref() };
      this.others = others;
      this.#events.renewed(isNew || joined);
    } catch (error) {
      this.#drop();
      throw error;
    }
  }

  async #appear(): Promise<Presence> {
    let presence: Presence | undefined;
    const lost = () => presence && this.#presence === presence && this.#drop();
    presence = await this.#roster.appear((message) => this.#events.hear(message), lost);
    this.#presence = presence;
    return presence;
  }

  #left({ elapsed, now }: { elapsed: number; now: number }): number {
    return this.#roster.member.timeoutMs * LEASE - Math.max(performance.now() - elapsed, Date.now() - now);
  }

  /** The others take its triggers as soon as its connection has ended. */
  #drop(): void {
    this.#lapse();
    this.#presence?.close();
    this.#presence = undefined;
  }

  #lapse(): void {
    if (!this.#lease) return;
    clearTimeout(this.#lease.timer);
    this.#lease = undefined;
    this.#events.lapsed();
  }
}
