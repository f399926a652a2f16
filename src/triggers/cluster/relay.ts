import type { RpcError } from "../../protocol/errors.js";
import type { Roster } from "../../store/roster.js";
import { MAX_NUMBERS, MAX_TEXT_LENGTH, type Message } from "./messages.js";
import { repeater } from "./repeater.js";

/** Tells the servers where the clients are what the polls here have done. The deltas themselves come from the store. */
export class Relay {
  readonly #roster: Roster;
  readonly #moved = new Set<number>();
  /** The latest of each trigger. */
  readonly #failures = new Map<number, Message>();
  readonly #flush = repeater(() => this.#send());

  constructor(roster: Roster) {
    this.#roster = roster;
  }

  moved(number: number): void {
    this.#moved.add(number);
    this.flush();
  }

  failed(number: number, time: Date, { code, message }: RpcError): void {
    const text = message.slice(0, MAX_TEXT_LENGTH);
    this.#failures.set(number, { kind: "failed", number, time: time.getTime(), code, message: text });
    this.flush();
  }

  /** News of deltas that cannot be sent waits for the next call. */
  flush(): void {
    if (this.#moved.size + this.#failures.size > 0) this.#flush().catch(() => {});
  }

  async #send(): Promise<void> {
    const [numbers, failures] = [[...this.#moved], [...this.#failures.values()]];
    this.#moved.clear();
    this.#failures.clear();
    try {
      for (let at = 0; at < numbers.length; at += MAX_NUMBERS) {
        await this.#roster.tell({ kind: "moved", numbers: numbers.slice(at, at + MAX_NUMBERS) } satisfies Message);
      }
    } catch (error) {
      for (const number of numbers) this.#moved.add(number);
      throw error;
    }
    for (const failure of failures) await this.#roster.tell(failure);
  }
}
