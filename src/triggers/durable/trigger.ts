import { isDeepStrictEqual } from "node:util";
import { ErrorCode, type RpcError } from "../../protocol/errors.js";
import { parseJson, stringifyJson } from "../../protocol/json.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import type { Detachment, TriggerListing } from "../../protocol/triggers.js";
import type { Progress } from "../../store/backlog.js";
import { Superseded, TriggerGone } from "../../store/errors.js";
import type { Lease, NamedTrigger } from "../../store/store.js";
import { untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { parseSchedule } from "../schedule/schedule.js";
import { type Attachable, Attachment, type Listener } from "./attachment.js";
import {
  type Binding,
  bind,
  type Dependencies,
  keyPositions,
  type TriggerQuery,
  type TriggerSettings,
  type Webhook,
} from "./definition.js";
import { readsOwnData } from "./orders.js";
import type { Status } from "./peers.js";
import { Polling } from "./polling.js";
import { Posting } from "./posting.js";
import { DeltaQueue } from "./queue.js";
import { type Due, Ticker } from "./ticker.js";

export const UNDECLARED = "it is no longer in the configuration: declare it again, register it or drop it";
const HOMELESS =
  "it reads pushed sources or cached tables of a server that is away: start that one, or resume it on another";

/** What can change in a trigger's life. */
export interface TriggerState extends Lease {
  readonly settings: TriggerSettings;
  readonly webhook: Webhook | undefined;
  readonly paused: boolean;
  /** It came from a configuration, and this server's does not have it. Here it does nothing. */
  readonly undeclared: boolean;
}

/** One durable trigger in this server, which polls and posts for it only as its owner. It does nothing before `start`. */
export class Trigger implements Attachable {
  readonly name: string;
  readonly id: string;
  readonly number: number;
  readonly query: TriggerQuery;
  readonly queue: DeltaQueue;
  readonly #deps: Dependencies;
  readonly #doubt: () => void;
  readonly #ticker: Ticker;
  #state: TriggerState;
  /** Absent only if it was configured, and its sources have never answered. */
  #binding: Binding | undefined;
  /** It has one while it is kept here. */
  #polling: Polling | undefined;
  #handingOver: Promise<unknown> | undefined;
  #attachment: Attachment | undefined;
  /** The place of the last attachment here among those of all servers. It counts as the newest until that is known. */
  #place = 0;
  readonly #attaching = new Semaphore(1);
  #posting: Posting | undefined;
  #lastPoll: Date | undefined;
  #lastError: string | undefined;
  #started = false;
  #closed = false;
  #detachment: Detachment | undefined;

  /** `doubt` is called when a poll finds that it is no longer in the store, or may have another owner. */
  constructor(deps: Dependencies, stored: NamedTrigger, state: TriggerState, doubt: () => void) {
    this.name = stored.name;
    this.id = stored.id;
    this.number = stored.number;
    this.query = parseJson(stored.query) as TriggerQuery;
    this.queue = new DeltaQueue(deps.store, stored);
    this.#deps = deps;
    this.#doubt = doubt;
    this.#ticker = new Ticker(deps.clock, (due, signal) => this.#poll(due, signal), deps.skipped);
    this.#state = state;
  }

  get state(): TriggerState {
    return this.#state;
  }

  get binding(): Binding | undefined {
    return this.#binding;
  }

  get hasWebhook(): boolean {
    return this.#state.webhook !== undefined;
  }

  /** This server's configuration declares it, or its owner's does. */
  get isConfigured(): boolean {
    const { settings, undeclared, owner } = this.#state;
    return settings.configured && (!undeclared || owner === "elsewhere");
  }

  get paused(): boolean {
    return this.#state.paused || (this.#state.undeclared && !this.isConfigured);
  }

  get isFailing(): boolean {
    return this.#lastError !== undefined || this.#posting?.problem !== undefined;
  }

  get isAttached(): boolean {
    return this.#attachment?.isOpen ?? false;
  }

  start(): void {
    this.#started = true;
    this.#act(this.#state);
  }

  /** Takes on what the store has, and starts or stops whatever that calls for. */
  follow(stored: NamedTrigger, state: TriggerState): void {
    const before = this.#state;
    this.#state = state;
    if (stored.binding !== null) this.#binding ??= JSON.parse(stored.binding) as Binding;
    const { version, last_seq: last, sent_seq: sent, acknowledged_seq: acknowledged } = stored;
    const isNews = state.attachments !== before.attachments || (state.owner === "here" && !this.#polling);
    if (state.owner !== "here") this.#handOver();
    else this.#polling ??= new Polling(this.#deps, stored, (progress) => this.#learn(progress));
    this.#learn({ version, last, sent, acknowledged }, isNews);
    if (this.#isTakenOver) this.#attachment?.detach("taken-over");
    this.#act(before);
  }

  /** The first call starts the schedule. */
  pollNow(timelimit?: number): void {
    if (this.#closed || this.paused) return;
    if (!this.#polling) {
      const fail = (error: unknown) => this.#attachment?.fail(this.#now(), this.#deps.forClient(error));
      this.#deps.peers?.pollNow(this, timelimit).catch(fail);
      return;
    }
    if (!this.#ticker.isStarted) this.#ticker.follow(parseSchedule(this.#state.settings.schedule));
    this.#ticker.pollNow(timelimit);
  }

  /** If it has been waiting for this connector since the start, it polls now. */
  connectorOpened(name: string): void {
    const mayUse = this.#binding?.tables.some(({ connector }) => connector === name) ?? true;
    if (!this.#polling?.reached && mayUse) this.#ticker.hurry();
  }

  /** Takes over from this server's client so far. Follow it with `takeOver`. */
  attach(listener: Listener): Attachment {
    this.#attachment?.detach("taken-over");
    this.#attachment = new Attachment(this.#deps, this, listener);
    this.#place = Number.POSITIVE_INFINITY;
    if (this.#detachment) this.#attachment.detach(this.#detachment);
    return this.#attachment;
  }

  /** Ends the earlier attachments on other servers. */
  async takeOver(): Promise<void> {
    const { roster } = this.#deps.store;
    const attachment = this.#attachment;
    let place: number | undefined;
    try {
      place = await this.#attaching.use(async () => roster?.attach(this.number, this.name));
    } finally {
      if (attachment === this.#attachment) this.#place = place ?? this.#state.attachments;
    }
    if (this.#isTakenOver) this.#attachment?.detach("taken-over");
  }

  /** Its owner, which is another server, has committed something. */
  async lookForDeltas(): Promise<void> {
    if (this.isAttached && !this.#polling) this.queue.learn(await this.#deps.store.pollState(this.number));
  }

  failedThere(time: Date, error: RpcError): void {
    if (!this.#polling) this.#attachment?.fail(time, error);
  }

  /** Starts or stops its webhook, as this server may post or not. */
  reviewPosting(): void {
    const { webhook, settings } = this.#state;
    const mayPost = () => this.#deps.peers?.mayPost() ?? true;
    if (!webhook || "problem" in webhook || !this.#binding || !this.#isAtWork || !mayPost()) {
      this.#stopPosting();
    } else if (!this.#posting) {
      const key = keyPositions(this.name, settings.key, this.#binding);
      const heading = { name: this.name, id: this.id, columns: this.#binding.columns, key, mayPost };
      this.#posting = new Posting(this.#deps, webhook.settings, heading, this.queue);
    }
  }

  /** Its binding, which is made and stored now if it has none. */
  async resolve(signal: AbortSignal): Promise<Binding> {
    if (this.#binding) return this.#binding;
    const { engine, store } = this.#deps;
    const { binding } = await bind(engine, this.query, undefined, signal);
    keyPositions(this.name, this.#state.settings.key, binding);
    const stored = await untilAborted(store.bindTrigger(this.number, stringifyJson(binding)), signal);
    this.#binding = JSON.parse(stored) as Binding;
    this.reviewPosting();
    return this.#binding;
  }

  status(): Status {
    const next = this.#ticker.next;
    return {
      lastPoll: this.#lastPoll?.toISOString() ?? null,
      lastError: this.#problem ?? null,
      nextPoll: next === undefined ? null : new Date(next).toISOString(),
    };
  }

  /** `theirs` is from the reports of the other servers. */
  listing(theirs: { status: Status | undefined; attached: boolean }): TriggerListing {
    const { settings, webhook, owner } = this.#state;
    return {
      name: this.name,
      id: this.id,
      query: this.query.query,
      language: this.query.language,
      schedule: settings.schedule ?? null,
      key: settings.key,
      webhook: webhook && "settings" in webhook ? this.#deps.webhooks.describe(webhook.settings) : null,
      paused: this.paused,
      configured: this.isConfigured,
      attached: this.isAttached || theirs.attached,
      ...((owner === "elsewhere" && theirs.status) || this.status()),
      backlog: this.queue.backlog,
      acknowledged: this.queue.handled,
    };
  }

  /** With `why`, its client is told. Never throws. */
  async close(why?: Detachment): Promise<void> {
    this.#closed = true;
    this.#detachment = why;
    if (why) this.#attachment?.detach(why);
    this.#handOver();
    await Promise.all([this.#handingOver, this.#posting?.stop(), this.#attachment?.close()]);
  }

  get #isAtWork(): boolean {
    return this.#started && !this.#closed && this.#polling !== undefined;
  }

  /** The last client to attach did so on another server. */
  get #isTakenOver(): boolean {
    return this.#state.attachments > this.#place;
  }

  get #problem(): string | undefined {
    const { webhook, undeclared, owner } = this.#state;
    if (undeclared && !this.isConfigured) return UNDECLARED;
    if (owner === "nobody" && this.#binding && readsOwnData(this.#deps.engine, this.#binding)) return HOMELESS;
    return this.#lastError ?? (webhook && "problem" in webhook ? webhook.problem : this.#posting?.problem);
  }

  #now(): Date {
    return new Date(this.#deps.clock.now());
  }

  #act(before: TriggerState): void {
    const { settings, webhook } = this.#state;
    if (this.paused || !this.#isAtWork) {
      if (this.#ticker.isStarted) void this.#ticker.stop();
    } else if (!this.#ticker.isStarted) {
      if (!settings.delay || this.queue.hasBaseline) this.pollNow();
    } else if (!isDeepStrictEqual(settings.schedule, before.settings.schedule)) {
      this.#ticker.follow(parseSchedule(settings.schedule));
    }
    if (!isDeepStrictEqual([webhook, settings.key], [before.webhook, before.settings.key])) this.#stopPosting();
    this.reviewPosting();
    this.queue.bell.notify();
  }

  #stopPosting(): void {
    void this.#posting?.stop();
    this.#posting = undefined;
  }

  #handOver(): void {
    if (!this.#polling) return;
    this.#handingOver = Promise.all([this.#handingOver, this.#ticker.stop(), this.#polling.close()]).then(() => {});
    this.#polling = this.#lastPoll = this.#lastError = undefined;
  }

  /** With `isNews`, a client on another server may have missed what was already known here. */
  #learn(progress: Progress, isNews = false): void {
    const moved = this.queue.learn(progress);
    if ((moved || isNews) && this.#polling && this.#isTakenOver) this.#deps.peers?.moved(this);
  }

  async #poll(due: Due, signal: AbortSignal): Promise<"done" | "retry"> {
    const { clock, forClient, warn, maxBacklog, peers } = this.#deps;
    const polling = this.#polling;
    if (!polling) return "done";
    const time = this.#now();
    const timelimit = due.timelimit ?? this.#state.settings.timelimit;
    try {
      const binding =
        this.#binding ?? (await withTimeLimit(clock, timelimit, signal, (limited) => this.resolve(limited)));
      const { reportInitial, reportUnchanged } = this.#state.settings;
      const terms = { timelimit, reportInitial, reportUnchanged, maxBacklog, sent: this.queue.sent };
      await polling.poll({ query: this.query, binding, named: true, dueAt: due.at }, terms, signal);
      [this.#lastPoll, this.#lastError] = [new Date(polling.time), undefined];
      this.queue.settle();
      return "done";
    } catch (cause) {
      if (signal.aborted) return "done";
      if (cause instanceof TriggerGone || cause instanceof Superseded) {
        this.#doubt();
        return "retry";
      }
      const error = forClient(cause);
      if (!this.#binding) this.#deps.unbound(due.at, error);
      if (error.message !== this.#lastError) {
        warn(`trigger ${JSON.stringify(this.name)}: a poll failed: ${error.message}`, {
          trigger: this.name,
          code: error.code,
        });
      }
      [this.#lastPoll, this.#lastError] = [time, error.message];
      if (this.#isTakenOver) peers?.failed(this, time, error);
      else this.#attachment?.fail(time, error);
      // A daily trigger should not lose a day to a source that starts after the server, or to a moment without the store.
      return !polling.reached || error.code === ErrorCode.store ? "retry" : "done";
    }
  }
}
