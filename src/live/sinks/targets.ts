import type { Consumer, ConsumerContext, ConsumerPolicy } from "../../feed/consumers/consumer.js";
import { CONSUMER_NAMES, CONSUMERS } from "../../feed/consumers/index.js";
import { messageOf } from "../../protocol/errors.js";
import { Vault } from "../../store/vault.js";
import { schemaError } from "../names.js";
import type { SinkTarget } from "../storage/records.js";
import type { Sink } from "./sink.js";

/** The entries of `WITH (name = value, ...)`, by their names in lower case. */
export type Options = ReadonlyMap<string, string | number | boolean>;

const labelOf = (name: string) => `sink ${name}`;

/** Turns the options of `CREATE SINK` into a stored target, and that into a consumer. No error repeats a value. */
export class SinkTargets {
  readonly #context: ConsumerContext;
  readonly #vault: Vault;

  /** With a `storeKey`, settings that may hold a secret are stored encrypted. */
  constructor(policy: ConsumerPolicy, storeKey: string | undefined) {
    this.#context = { kind: "sink", author: "client", policy };
    this.#vault = new Vault({ key: storeKey, shared: false, keyFile: undefined });
  }

  async check(name: string, options: Options): Promise<SinkTarget> {
    try {
      const type = CONSUMER_NAMES.findLast((each) => typeof options.get(CONSUMERS[each].options[0]) === "string");
      if (!type) throw new Error("a sink needs a path = '...', or a url = '...' and a secret = '...'");
      const consumer = CONSUMERS[type];
      const known = consumer.options.map((option) => option.replaceAll("-", "_"));
      if ([...options.keys()].some((option) => !known.includes(option))) {
        throw new Error(`a sink with a ${known[0]} has only the options ${known.join(", ")} and initial`);
      }
      const given = Object.fromEntries([...options].map(([option, value]) => [option.replaceAll("_", "-"), value]));
      const checked = consumer.check(given, this.#context);
      const settings = (await consumer.prepare?.(checked, this.#context)) ?? checked;
      const origin = consumer.describe(settings);
      if (type === "file") return { type, path: origin };
      return { type, origin, settings: await this.#vault.seal(settings, labelOf(name), true) };
    } catch (error) {
      throw schemaError(name, `${name}: ${messageOf(error)}`);
    }
  }

  /** A target that cannot be decrypted, or that the operator no longer allows, fails each delivery. */
  open({ name, table, definition: { id, target } }: Sink): Consumer {
    const type = CONSUMERS[target.type];
    const feed = { name, id, key: table.key, columns: table.columns.map(({ name }) => name) };
    let consumer: Consumer | undefined;
    return {
      get batch() {
        return consumer?.batch ?? 1;
      },
      send: async (deltas, delivery) => {
        if (!consumer) {
          const stored = "path" in target ? target.path : await this.#vault.unseal(target.settings, labelOf(name));
          consumer = type.open(type.check(stored, this.#context), feed, this.#context);
        }
        await consumer.send(deltas, delivery);
      },
    };
  }
}
