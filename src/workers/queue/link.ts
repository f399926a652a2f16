import type { Exchange } from "./exchange.js";
import { BEATS, type Item, type MessageOf } from "./messages.js";

const MAX_ITEMS = 64;

/** `silent` alone can be the peer's fault. */
export type Ending = "silent" | "interrupted" | "closed";

export interface LinkEvents {
  /** For every frame, also an empty one. */
  received(items: readonly Item[]): void;
  ended(why: Ending): void;
}

/**
 * What one server and one worker say to each other. Each item arrives once and in order, or else the link ends: frames
 * are numbered, and one is sent every beat, so a loss always shows. Nothing is sent twice, since the store knows what
 * is still to do.
 */
export class Link {
  readonly #exchange: Exchange;
  readonly #peer: string;
  readonly #id: string;
  readonly #events: LinkEvents;
  readonly #timer: NodeJS.Timeout;
  readonly #outbox: Item[] = [];
  #sending: Promise<void> | undefined;
  #sent = 0;
  #received = 0;
  /** Counted in beats, so that a pause of this process is not held against the peer. */
  #silentBeats = 0;
  #ended = false;

  constructor(exchange: Exchange, peer: string, id: string, timeoutMs: number, events: LinkEvents) {
    this.#exchange = exchange;
    this.#peer = peer;
    this.#id = id;
    this.#events = events;
    this.#timer = setInterval(() => this.#beat(), timeoutMs / BEATS);
  }

  /** The items of one turn travel together. */
  send(item: Item): void {
    if (this.#ended) return;
    this.#outbox.push(item);
    this.#sending ??= this.#flush();
  }

  hear(message: MessageOf<"frame" | "end">): void {
    if (message.kind === "end") return void this.#end("closed");
    if (message.number < this.#received) return;
    if (message.number > this.#received++) return void this.#end("interrupted");
    this.#silentBeats = 0;
    this.#events.received(message.items);
  }

  /** Sends what is left first. */
  async close(): Promise<void> {
    while (this.#sending) await this.#sending;
    await this.#end("closed");
  }

  #beat(): void {
    if (++this.#silentBeats > BEATS) void this.#end(this.#exchange.delivers ? "silent" : "interrupted");
    // A frame could overtake the message that opens the link.
    else if (this.#received + this.#sent > 0) this.#sending ??= this.#flush();
  }

  async #flush(): Promise<void> {
    await new Promise(setImmediate);
    const [from, link] = [this.#exchange.address, this.#id];
    while (!this.#ended) {
      const items = this.#outbox.splice(0, MAX_ITEMS);
      const arrived = await this.#exchange.send(this.#peer, { kind: "frame", from, link, number: this.#sent++, items });
      if (!arrived) void this.#end("interrupted");
      if (this.#outbox.length === 0) break;
    }
    this.#sending = undefined;
  }

  async #end(why: Ending): Promise<void> {
    if (this.#ended) return;
    this.#ended = true;
    clearInterval(this.#timer);
    this.#events.ended(why);
    await this.#exchange.send(this.#peer, { kind: "end", link: this.#id });
  }
}

/** The sender of a frame for a link that has ended did not hear of that, and would wait for the timeout. */
export function route(message: MessageOf<"frame" | "end">, link: Link | undefined, exchange: Exchange): void {
  if (link) link.hear(message);
  else if (message.kind === "frame") void exchange.send(message.from, { kind: "end", link: message.link });
}
