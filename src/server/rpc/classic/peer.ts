import { type Message, writeMessage } from "../../../protocol/messages.js";
import type { Link } from "../dialect.js";

const GAP_MS = 5;
/** Beyond either of these the gaps are not affordable. */
const MAX_WAITING = 200;
const MAX_WAITING_BYTES = 1 << 20;

interface Waiting {
  readonly line: string;
  readonly actions: (() => void)[];
}

const escaped = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`;

/**
 * The client at the other end of a classic connection. Each message to it is one line of ASCII, which Python needs.
 * .NET decodes one message for each read of its socket, so messages go out a few milliseconds apart, except to Java.
 */
export class Peer {
  /** Only the Java client sends `set-global-default`, and it does so first. */
  java = false;
  readonly #link: Link;
  readonly #waiting: Waiting[] = [];
  #waitingBytes = 0;
  #gap: NodeJS.Timeout | undefined;
  #lastWasReply = false;

  constructor(link: Link) {
    this.#link = link;
  }

  send(message: Message): void {
    if (!("error" in message)) {
      this.#enqueue(message);
    } else if (message.id === null && this.java) {
      this.#link.log.debug({ code: message.error.code }, "an error without an id was withheld from a Java client");
    } else {
      const { code, message: text } = message.error;
      this.#enqueue({ id: message.id, error: { code, message: text } });
    }
  }

  /** Runs `action` once all that has been sent so far is written. */
  afterWritten(action: () => void): void {
    const last = this.#waiting.at(-1);
    if (last) last.actions.push(action);
    else action();
  }

  /** A request that follows a reply shows that the reply was read, so a client that takes turns never waits for a gap. */
  onRequest(): void {
    if (this.#lastWasReply && this.#waiting.length === 0) this.flush();
  }

  flush(): void {
    clearTimeout(this.#gap);
    this.#gap = undefined;
    this.#waitingBytes = 0;
    for (const waiting of this.#waiting.splice(0)) this.#write(waiting);
  }

  #enqueue(message: Message): void {
    const line = `${writeMessage(message).replace(/[\u007f-\uffff]/g, escaped)}\n`;
    this.#waiting.push({ line, actions: [] });
    this.#waitingBytes += line.length;
    this.#lastWasReply = "id" in message;
    if (this.java || this.#waiting.length > MAX_WAITING || this.#waitingBytes > MAX_WAITING_BYTES) this.flush();
    else if (!this.#gap) this.#writeNext();
  }

  #writeNext(): void {
    const next = this.#waiting.shift();
    if (next) {
      this.#waitingBytes -= next.line.length;
      this.#write(next);
    }
    this.#gap = next && setTimeout(() => this.#writeNext(), GAP_MS);
  }

  #write({ line, actions }: Waiting): void {
    this.#link.outbox.write(line);
    for (const action of actions) action();
  }
}
