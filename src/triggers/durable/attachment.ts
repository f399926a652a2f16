import type { NumberedDelta } from "../../feed/feed.js";
import { ErrorCode, RpcError } from "../../protocol/errors.js";
import type { Detachment } from "../../protocol/triggers.js";
import { linkedController } from "../../util/abort.js";
import { type Dependencies, triggerError } from "./definition.js";
import { type DeltaQueue, storeBackoff } from "./queue.js";

/** What a client is sent counts as sent for ever, and can no longer be merged. */
const MAX_UNACKNOWLEDGED = 100;

const DETACHMENTS: Record<Detachment, string> = {
  "taken-over": "another client has taken it over",
  replaced: "it was replaced by another query",
  dropped: "it was dropped",
};

/** A client of a durable trigger. Nothing may go out after `signal` has aborted. */
export interface Listener {
  deliver(delta: NumberedDelta, signal: AbortSignal): Promise<void>;
  ready(time: Date, signal: AbortSignal): Promise<void>;
  failed(time: Date, error: RpcError, signal: AbortSignal): Promise<void>;
  /** The last call. */
  detached(time: Date, error: RpcError, why: Detachment): void;
}

/** What an attachment needs of its trigger. */
export interface Attachable {
  readonly name: string;
  readonly queue: DeltaQueue;
  readonly hasWebhook: boolean;
  readonly paused: boolean;
  pollNow(timelimit?: number): void;
}

/** One client's hold on a durable trigger. It sends the stored deltas, apart from the polls and at the client's pace. */
export class Attachment {
  readonly #deps: Dependencies;
  readonly #trigger: Attachable;
  readonly #listener: Listener;
  readonly #life = linkedController();
  #sending: Promise<void> | undefined;
  #detachment: Detachment | undefined;
  /** A client that is slow to read gets the latest only. */
  #failure: { time: Date; error: RpcError } | undefined;
  #sent = 0;
  #toldReady = false;

  constructor(deps: Dependencies, trigger: Attachable, listener: Listener) {
    this.#deps = deps;
    this.#trigger = trigger;
    this.#listener = listener;
  }

  get isOpen(): boolean {
    return !this.#life.signal.aborted;
  }

  /** The listener hears nothing before this. */
  start(): void {
    this.#sending = this.#send(this.#life.signal);
    this.#tellDetachment();
  }

  refuseIfPaused(): void {
    if (this.#trigger.paused) throw triggerError(this.#trigger.name, "it is paused; resume it first");
  }

  pollNow(timelimit?: number): void {
    if (this.isOpen) this.#trigger.pollNow(timelimit);
  }

  acknowledge(seq: number): Promise<void> {
    if (this.#trigger.hasWebhook) throw triggerError(this.#trigger.name, "its deltas go to its webhook");
    return this.#trigger.queue.acknowledge(seq);
  }

  fail(time: Date, error: RpcError): void {
    this.#failure = { time, error };
    this.#trigger.queue.bell.notify();
  }

  detach(why: Detachment): void {
    if (!this.isOpen) return;
    void this.close();
    this.#detachment = why;
    if (this.#sending) this.#tellDetachment();
  }

  /** The trigger goes on. */
  async close(): Promise<void> {
    this.#life.abort(new RpcError(ErrorCode.cancelled, "the client has left the trigger"));
    await this.#sending;
  }

  #now(): Date {
    return new Date(this.#deps.clock.now());
  }

  #tellDetachment(): void {
    const why = this.#detachment;
    if (!why) return;
    const { message } = triggerError(this.#trigger.name, DETACHMENTS[why]);
    this.#listener.detached(this.#now(), new RpcError(ErrorCode.detached, message), why);
  }

  async #send(signal: AbortSignal): Promise<void> {
    const { bell } = this.#trigger.queue;
    let backoff = storeBackoff();
    while (!signal.aborted) {
      const { version: rings } = bell;
      try {
        const sentOne = await this.#sendOne(signal);
        backoff = storeBackoff();
        if (!sentOne) await bell.wait(rings, signal);
      } catch (error) {
        if (signal.aborted) return;
        // The error also withdraws the pieces of a delta that was cut short.
        await this.#listener.failed(this.#now(), this.#deps.forClient(error), signal).catch(() => {});
        await backoff.wait(signal);
      }
    }
  }

  async #sendOne(signal: AbortSignal): Promise<boolean> {
    const { queue, hasWebhook } = this.#trigger;
    const failure = this.#failure;
    if (failure) {
      this.#failure = undefined;
      await this.#listener.failed(failure.time, failure.error, signal);
      return true;
    }
    const { hasBaseline } = queue;
    const window = Math.min(MAX_UNACKNOWLEDGED, this.#deps.maxBacklog - 1);
    const hasRoom = !hasWebhook && this.#sent - queue.handled < window;
    const delta = hasRoom ? await queue.take(this.#sent, signal) : undefined;
    if (delta) {
      await this.#listener.deliver(delta, signal);
      this.#sent = delta.seq;
      return true;
    }
    if (this.#toldReady || !hasBaseline) return false;
    this.#toldReady = true;
    await this.#listener.ready(this.#now(), signal);
    return true;
  }
}
