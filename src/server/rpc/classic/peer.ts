import type { Message } from "../../../protocol/messages.js";
import type { Link } from "../dialect.js";
import { ClassicWriter } from "./writer.js";

/** What is known of the client at the other end of a classic connection. */
export class Peer {
  /** Only the Java client sends `set-global-default`, and it does so first. */
  java = false;
  readonly writer: ClassicWriter;
  readonly #link: Link;

  constructor(link: Link) {
    this.#link = link;
    this.writer = new ClassicWriter(link.outbox);
  }

  send(message: Message): void {
    if (!("error" in message)) {
      this.writer.send(message, !this.java);
    } else if (message.id === null && this.java) {
      this.#link.log.debug({ code: message.error.code }, "an error without an id was withheld from a Java client");
    } else {
      const { code, message: text } = message.error;
      this.writer.send({ id: message.id, error: { code, message: text } }, !this.java);
    }
  }
}
