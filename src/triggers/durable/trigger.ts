import { isDeepStrictEqual } from "node:util";
import { CONSUMERS, type ConsumerName } from "../../feed/consumers/index.js";
import type { LogReader } from "../../feed/logs/log.js";
import { StoreLog } from "../../feed/logs/store.js";
import type { Pump } from "../../feed/pump.js";
import { ErrorCode, type RpcError } from "../../protocol/errors.js";
import { parseJson, stringifyJson } from "../../protocol/json.js";
import { withTimeLimit } from "../../protocol/time-limit.js";
import type { Detachment, TriggerListing } from "../../protocol/triggers.js";
import { Superseded, TriggerGone } from "../../store/errors.js";
import type { Lease, NamedTrigger } from "../../store/store.js";
import { endsWithin, untilAborted } from "../../util/abort.js";
import { Semaphore } from "../../util/semaphore.js";
import { Signal } from "../../util/signal.js";
import {
  type Binding,
  bind,
  keyPositions,
  readsOwnData,
  type TriggerQuery,
  type TriggerSettings,
  templateOf,
} from "../definition.js";
import { type Pollable, PollLoop, type Tick } from "../poll-loop.js";
import { StoredBaseline } from "../polls/stored-baseline.js";
import type { LiveTrigger } from "../polls/view-watch.js";
import { parseSchedule } from "../schedule/schedule.js";
import { type Attachable, Attachment, type TriggerSubscriber } from "./attachment.js";
import { type Destination, deliver } from "./delivery.js";
import type { Dependencies, Status } from "./dependencies.js";

const DRAIN_MS = 2000;

export const UNDECLARED = "it is no longer in the configuration: declare it again, register it or drop it";
const OWNER_AWAY =
  "it reads pushed sources or cached tables of a server that is away: start that one, or resume it on another";

/** A trigger's destination, or the reason why it cannot be used. */
export type StoredDestination = Destination | Readonly<{ type: ConsumerName; problem: string }>;

/** What can change in a trigger's life. */
export interface TriggerState extends Lease {
  readonly settings: TriggerSettings;
  readonly destination: StoredDestination | undefined;
  readonly paused: boolean;
  /** It came from a configuration, and this server's does not have it. Here it does nothing. */
  readonly undeclared: boolean;
}

/** One durable trigger in this server, which polls and delivers for it only as its owner. It does nothing before `start`. */
export class Trigger implements Attachable, Pollable, LogReader {
  readonly name: string;
  readonly id: string;
  readonly number: number;
  readonly query: TriggerQuery;
  readonly log: StoreLog;
  readonly #deps: Dependencies;
  readonly #template: string;
  readonly #onStale: () => void;
  readonly #loop: PollLoop;
  readonly #attaching = new Semaphore(1);
  #state: TriggerState;
  /** Absent only if the trigger was configured, and its sources have never answered. */
  #binding: Binding | undefined;
  /** Present while this server is the owner. */
  #baseline: StoredBaseline | undefined;
  /** The state of the log at the last `wake`. */
  #seen: Pick<StoreLog, "version" | "last">;
  /** Present while a live trigger's next poll has to be waited for. A poll that began under another does not count. */
  #awaited: object | undefined = {};
  /** Notified when that changes, if anyone has waited for it. */
  #polled: Signal | undefined;
  #releasing: Promise<unknown> | undefined;
  #attachment: Attachment | undefined;
  /** The rank of the last attachment here among those of all servers. It counts as the newest until that is known. */
  #attachmentRank = 0;
  #delivery: Pump | undefined;
  #lastPoll: Date | undefined;
  #lastError: string | undefined;
  #started = false;
  #closed = false;
  #detachment: Detachment | undefined;

  /** `onStale` is called when a poll finds that the trigger is no longer in the store, or may have another owner. */
  constructor(deps: Dependencies, stored: NamedTrigger, state: TriggerState, onStale: () => void) {
    this.name = stored.name;
    this.id = stored.id;
    this.number = stored.number;
    this.query = parseJson(stored.query) as TriggerQuery;
    this.log = new StoreLog(deps.store, stored);
    this.log.subscribe(this);
    this.#seen = { version: stored.version, last: stored.last_seq };
    this.#deps = deps;
    this.#template = templateOf(this.query);
    this.#onStale = onStale;
    this.#loop = new PollLoop(this, deps.clock);
    this.#state = state;
  }

  get state(): TriggerState {
    return this.#state;
  }

  get binding(): Binding | undefined {
    return this.#binding;
  }

  get consumer(): ConsumerName | undefined {
    return this.#state.destination?.type;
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
    return this.#lastError !== undefined || this.#delivery?.problem !== undefined;
  }

  get isAttached(): boolean {
    return this.#attachment?.isOpen ?? false;
  }

  start(): void {
    this.#started = true;
    this.#reconcile(this.#state);
  }

  /** Applies the stored definition: starts or stops the schedule and the delivery to match it. */
  apply(stored: NamedTrigger, state: TriggerState): void {
    const before = this.#state;
    this.#state = state;
    if (stored.binding !== null) this.#binding ??= JSON.parse(stored.binding) as Binding;
    const { version, last_seq: last, sent_seq: sent, acknowledged_seq: acknowledged } = stored;
    // A client on another server may have missed deltas that were already known here.
    const hasNewReader = state.attachments !== before.attachments || (state.owner === "here" && !this.#baseline);
    if (state.owner !== "here") this.#releaseBaseline();
    else this.#baseline ??= new StoredBaseline(this.#deps, stored, this.log);
    if (this.#isTakenOver) this.#attachment?.detach("taken-over");
    const isRedirected = !isDeepStrictEqual(
      [state.destination, state.settings.key],
      [before.destination, before.settings.key],
    );
    if (isRedirected || state.owner !== "here") this.#stopDelivery();
    this.log.update({ version, last, sent, acknowledged });
    if (hasNewReader) this.#notifyPeers();
    this.#reconcile(before);
  }

  /** As a reader of its own log, it tells a client on another server of each commit. */
  wake(): void {
    const { version, last } = this.log;
    if (version > this.#seen.version || last > this.#seen.last) this.#notifyPeers();
    this.#seen = { version, last };
  }

  /** The first call starts the schedule. */
  pollNow(timelimit?: number): void {
    if (this.#closed || this.paused) return;
    if (!this.#baseline) {
      const fail = (error: unknown) => this.#attachment?.fail(this.#now(), this.#deps.forClient(error));
      this.#deps.peers?.pollNow(this.number, timelimit).catch(fail);
      return;
    }
    if (!this.#loop.isStarted) this.#loop.start(parseSchedule(this.#state.settings.schedule));
    this.#baseline.refresh();
    this.#loop.pollNow(timelimit);
  }

  /** Resolves once a live trigger has its first result, or has failed to get it. Every later write is then reported. */
  async whenLive(signal: AbortSignal): Promise<void> {
    while (this.#state.settings.live && this.#loop.isStarted && this.#awaited) {
      this.#polled ??= new Signal();
      await this.#polled.wait(signal);
    }
  }

  async poll({ dueAt, timelimit = this.#state.settings.timelimit }: Tick, signal: AbortSignal) {
    const { clock, maxBacklog, executor } = this.#deps;
    const baseline = this.#baseline;
    if (!baseline) return "done";
    const [time, awaited] = [this.#now(), this.#awaited];
    try {
      const binding =
        this.#binding ?? (await withTimeLimit(clock, timelimit, signal, (limited) => this.resolve(limited)));
      const { reportInitial, reportUnchanged } = this.#state.settings;
      const live = this.#state.settings.live && {
        trigger: liveTriggerOf(this.#deps, this, this.#state.settings),
        loop: this.#loop,
      };
      const settings = { timelimit, reportInitial, reportUnchanged, maxBacklog, sent: this.log.sent };
      const polledAt = await baseline.poll(
        { query: this.query, binding, template: this.#template, named: true, dueAt, live },
        settings,
        signal,
      );
      [this.#lastPoll, this.#lastError] = [new Date(polledAt), undefined];
      this.log.retryAcknowledgement();
      return "done";
    } catch (cause) {
      if (signal.aborted) return "done";
      if (cause instanceof TriggerGone || cause instanceof Superseded) {
        this.#onStale();
        return "retry";
      }
      const error = this.#deps.forClient(cause);
      if (!this.#binding) executor.countFailed({ named: true, dueAt }, error);
      this.#reportFailure(time, error);
      // A daily trigger should not lose a day to a source that starts after the server, or to a moment without the store.
      return !baseline.isBound || error.code === ErrorCode.store || this.#state.settings.live ? "retry" : "done";
    } finally {
      if (awaited === this.#awaited) this.#awaited = undefined;
      this.#polled?.notify();
    }
  }

  onSchedule(skipped: boolean): void {
    if (this.#state.settings.live) this.#baseline?.refresh();
    else if (skipped) this.#deps.executor.countSkipped();
  }

  /** The connector has opened, or has a new table. A trigger that may have been waiting for that polls now. */
  onTablesAdded(name: string): void {
    const mayUse = this.#binding?.tables.some(({ connector }) => connector === name) ?? true;
    if (mayUse && this.#state.settings.live && this.#loop.isStarted && (this.#awaited || this.#lastError)) {
      this.#awaited = {};
      this.#loop.pollNow();
    } else if (mayUse && !this.#baseline?.isBound) this.#loop.retryNow();
  }

  /** Gives a live trigger a moment to store the deltas that it has. */
  async drain(): Promise<void> {
    if (this.#state.settings.live) await endsWithin(this.#loop.idle, DRAIN_MS);
  }

  /** Detaches this server's client so far. Follow it with `takeOver`. */
  attach(subscriber: TriggerSubscriber): Attachment {
    this.#attachment?.detach("taken-over");
    this.#attachment = new Attachment(this.#deps, this, subscriber);
    this.#attachmentRank = Number.POSITIVE_INFINITY;
    if (this.#detachment) this.#attachment.detach(this.#detachment);
    return this.#attachment;
  }

  /** Ends the earlier attachments on other servers. */
  async takeOver(): Promise<void> {
    const { registry } = this.#deps.store;
    const attachment = this.#attachment;
    let rank: number | undefined;
    try {
      rank = await this.#attaching.use(async () => registry?.attach(this.number, this.name));
    } finally {
      if (attachment === this.#attachment) this.#attachmentRank = rank ?? this.#state.attachments;
    }
    if (this.#isTakenOver) this.#attachment?.detach("taken-over");
  }

  /** The owner, which is another server, has committed something. */
  async onRemoteCommit(): Promise<void> {
    if (this.isAttached && !this.#baseline) this.log.update(await this.#deps.store.pollState(this.number));
  }

  onRemoteFailure(time: Date, error: RpcError): void {
    if (!this.#baseline) this.#attachment?.fail(time, error);
  }

  /** Starts or stops the delivery to its destination, as this server may deliver or not. */
  updateDelivery(): void {
    const { destination, settings } = this.#state;
    const [binding, mayDeliver] = [this.#binding, this.#deps.peers?.mayDeliver() ?? true];
    if (!destination || "problem" in destination || !binding || !this.#isActive || !mayDeliver) {
      this.#stopDelivery();
    } else if (!this.#delivery) {
      const key = keyPositions(this.name, settings.key, binding);
      const feed = { name: this.name, id: this.id, columns: binding.columns.map(({ name }) => name), key };
      this.#delivery = deliver(this.#deps, this.log, destination, feed);
    }
  }

  /** The binding, which is made and stored now if there is none. */
  async resolve(signal: AbortSignal): Promise<Binding> {
    if (this.#binding) return this.#binding;
    const { engine, store } = this.#deps;
    const { binding } = await bind(engine, this.query, undefined, signal);
    keyPositions(this.name, this.#state.settings.key, binding);
    const stored = await untilAborted(store.bindTrigger(this.number, stringifyJson(binding)), signal);
    this.#binding = JSON.parse(stored) as Binding;
    this.updateDelivery();
    return this.#binding;
  }

  status(): Status {
    const next = this.#loop.next;
    return {
      lastPoll: this.#lastPoll?.toISOString() ?? null,
      lastError: this.#problem ?? null,
      nextPoll: next === undefined ? null : new Date(next).toISOString(),
    };
  }

  /** `remote` is from the reports of the other servers. */
  listing(remote: { status: Status | undefined; attached: boolean }): TriggerListing {
    const { settings, destination, owner } = this.#state;
    const usable = destination && "settings" in destination ? destination : undefined;
    return {
      name: this.name,
      id: this.id,
      query: this.query.query,
      language: this.query.language,
      schedule: settings.schedule ?? null,
      key: settings.key,
      ...(settings.live && { live: true }),
      webhook: null,
      ...(usable && { [usable.type]: CONSUMERS[usable.type].describe(usable.settings) }),
      paused: this.paused,
      configured: this.isConfigured,
      attached: this.isAttached || remote.attached,
      ...((owner === "elsewhere" && remote.status) || this.status()),
      backlog: this.log.backlog,
      acknowledged: this.log.acknowledged,
    };
  }

  /** With `why`, its client is told. Never throws. */
  async close(why?: Detachment): Promise<void> {
    this.#closed = true;
    this.#detachment = why;
    if (why) this.#attachment?.detach(why);
    this.#releaseBaseline();
    await Promise.all([this.#releasing, this.#delivery?.close(), this.#attachment?.close()]);
  }

  get #isActive(): boolean {
    return this.#started && !this.#closed && this.#baseline !== undefined;
  }

  /** The last client to attach did so on another server. */
  get #isTakenOver(): boolean {
    return this.#state.attachments > this.#attachmentRank;
  }

  get #problem(): string | undefined {
    const { destination, undeclared, owner } = this.#state;
    if (undeclared && !this.isConfigured) return UNDECLARED;
    if (owner === "nobody" && this.#binding && readsOwnData(this.#deps.engine, this.#binding)) return OWNER_AWAY;
    return this.#lastError ?? (destination && "problem" in destination ? destination.problem : this.#delivery?.problem);
  }

  #now(): Date {
    return new Date(this.#deps.clock.now());
  }

  #reconcile(before: TriggerState): void {
    const { settings } = this.#state;
    const isRescheduled = !isDeepStrictEqual(settings.schedule, before.settings.schedule);
    const isIdle = this.paused || !this.#isActive;
    // A paused trigger keeps no view, and reports the net change when it is resumed.
    if (settings.live !== before.settings.live || (settings.live && (isIdle || isRescheduled))) this.#resetBaseline();
    if (isIdle) {
      if (this.#loop.isStarted) void this.#loop.stop();
    } else if (!this.#loop.isStarted) {
      if (!settings.delay || this.log.version > 0) this.pollNow();
    } else if (isRescheduled) {
      this.#loop.start(parseSchedule(settings.schedule));
    }
    this.updateDelivery();
    this.#attachment?.wake();
  }

  #stopDelivery(): void {
    void this.#delivery?.close();
    this.#delivery = undefined;
  }

  #resetBaseline(): void {
    this.#releasing = Promise.all([this.#releasing, this.#loop.stop(), this.#baseline?.reset()]).then(() => {});
    [this.#awaited, this.#lastError] = [{}, undefined];
    this.#polled?.notify();
  }

  #releaseBaseline(): void {
    if (!this.#baseline) return;
    this.#releasing = Promise.all([this.#releasing, this.#loop.stop(), this.#baseline.close()]).then(() => {});
    this.#baseline = this.#lastPoll = this.#lastError = undefined;
    this.#awaited = {};
    this.#polled?.notify();
  }

  #notifyPeers(): void {
    if (this.#baseline && this.#isTakenOver) this.#deps.peers?.notifyDeltas(this.number);
  }

  #reportFailure(time: Date, error: RpcError): void {
    const { name } = this;
    if (error.message !== this.#lastError) {
      const fields = { trigger: name, code: error.code };
      this.#deps.warn(`trigger ${JSON.stringify(name)}: a poll failed: ${error.message}`, fields);
    }
    [this.#lastPoll, this.#lastError] = [time, error.message];
    if (this.#isTakenOver) this.#deps.peers?.notifyFailure(this.number, time, error);
    else this.#attachment?.fail(time, error);
  }
}

export function liveTriggerOf(
  deps: Dependencies,
  { name, query }: Pick<Trigger, "name" | "query">,
  settings: TriggerSettings,
): LiveTrigger {
  const { periodsMs, calendars } = parseSchedule(settings.schedule);
  return { views: deps.views(), warn: deps.warn, name, query, scheduled: periodsMs.length + calendars.length > 0 };
}
