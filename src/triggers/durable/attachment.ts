import type { Consumer, Delivery } from "../../feed/consumers/consumer.js";
import type { ConsumerName } from "../../feed/consumers/index.js";
import type { Delta, Subscriber } from "../../feed/delta.js";
import type { StoreLog } from "../../feed/logs/store.js";
import { Pump } from "../../feed/pump.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Detachment } from "../../protocol/triggers.js";
import { linkedController } from "../../util/abort.js";
import { triggerError } from "../definition.js";
import type { Dependencies } from "./dependencies.js";

/** A delta that a client was sent can no longer be merged, so only a few are sent ahead. */
const MAX_UNACKNOWLEDGED = 100;

const DETACHMENTS: Record<Detachment, string> = {
  "taken-over": "another client has taken it over",
  replaced: "it was replaced by another query",
  dropped: "it was dropped",
};

export interface TriggerSubscriber extends Subscriber {
  /** The last call. */
  detached(time: Date, error: RpcError, why: Detachment): void;
}

/** What an attachment needs of its trigger. */
export interface Attachable {
  readonly name: string;
  readonly log: StoreLog;
  /** The type of the consumer that takes its deltas in the place of a client, if there is one. */
  readonly consumer: ConsumerName | undefined;
  readonly paused: boolean;
  pollNow(timelimit?: number): void;
}

/** One client of a durable trigger, as a consumer of its log. The client acknowledges the deltas itself. */
export class Attachment implements Consumer {
  readonly #deps: Dependencies;
  readonly #trigger: Attachable;
  readonly #subscriber: TriggerSubscriber;
  readonly #life = linkedController();
  #pump: Pump | undefined;
  #detachment: Detachment | undefined;
  /** A client that is slow to read gets the latest failure only. */
  #failure: { time: Date; error: RpcError } | undefined;
  #sentReady = false;

  constructor(deps: Dependencies, trigger: Attachable, subscriber: TriggerSubscriber) {
    this.#deps = deps;
    this.#trigger = trigger;
    this.#subscriber = subscriber;
  }

  get isOpen(): boolean {
    return !this.#life.signal.aborted;
  }

  get window(): number {
    return this.#trigger.consumer ? 0 : Math.min(MAX_UNACKNOWLEDGED, this.#deps.maxBacklog - 1);
  }

  /** The subscriber gets nothing before this. */
  start(): void {
    const { signal } = this.#life;
    const onError = (error: unknown) =>
      this.#subscriber.failed(this.#now(), this.#deps.forClient(error), signal).catch(() => {});
    this.#pump = new Pump(this.#trigger.log, this, { signal, onError });
    if (!this.isOpen) void this.#pump.close();
    this.#sendDetachment();
  }

  async send(deltas: readonly Delta[], { signal }: Delivery): Promise<void> {
    await this.#sendFailure(signal);
    for (const delta of deltas) await this.#subscriber.deliver(delta, signal);
  }

  async idle({ signal }: Delivery): Promise<void> {
    const { log } = this.#trigger;
    const { version } = log;
    await this.#sendFailure(signal);
    // A commit meanwhile may have brought an initial delta, which goes first.
    if (this.#sentReady || version === 0 || version !== log.version) return;
    this.#sentReady = true;
    await this.#subscriber.ready(this.#now(), signal);
  }

  refuseIfPaused(): void {
    if (this.#trigger.paused) throw triggerError(this.#trigger.name, "it is paused; resume it first");
  }

  pollNow(timelimit?: number): void {
    if (this.isOpen) this.#trigger.pollNow(timelimit);
  }

  acknowledge(seq: number): Promise<void> {
    const { name, consumer, log } = this.#trigger;
    if (consumer) throw triggerError(name, `its deltas go to its ${consumer}`);
    return log.acknowledge(seq);
  }

  fail(time: Date, error: RpcError): void {
    this.#failure = { time, error };
    this.wake();
  }

  /** Looks again at what can be sent. */
  wake(): void {
    this.#pump?.wake();
  }

  detach(why: Detachment): void {
    if (!this.isOpen) return;
    void this.close();
    this.#detachment = why;
    if (this.#pump) this.#sendDetachment();
  }

  /** The trigger goes on. */
  async close(): Promise<void> {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the client has left the trigger"));
    await this.#pump?.close();
  }

  #now(): Date {
    return new Date(this.#deps.clock.now());
  }

  #sendFailure(signal: AbortSignal): Promise<void> | undefined {
    const failure = this.#failure;
    this.#failure = undefined;
    return failure && this.#subscriber.failed(failure.time, failure.error, signal);
  }

  #sendDetachment(): void {
    const why = this.#detachment;
    if (!why) return;
    const { message } = triggerError(this.#trigger.name, DETACHMENTS[why]);
    this.#subscriber.detached(this.#now(), new RpcError(ErrorCode.detached, message), why);
  }
}
